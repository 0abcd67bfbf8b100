"""The parts of provisioning that need the settings.

python3 configure proxy|check|route|firewall|site|lowest-port SETTINGS
"""

import sys
from pathlib import Path

import firewall
import proxy
import route
from settings import load


def main(task: str, file: str) -> None:
    settings, local = load(Path(file)), Path(file).absolute().parent / "local"
    match task:
        case "proxy":
            proxy.apply(settings, local)
            proxy.trust_authority(local)
        case "check":
            firewall.refuse_lockout(settings)
        case "route":
            route.apply(settings)
        case "firewall":
            firewall.apply(settings)
        case "lowest-port":
            print(min(settings.gateway_port, settings.console_port, 1024))
        case "site":
            import site_folder

            from sitefit_protocol.errors import SitefitError

            try:
                site_folder.configure(settings, local)
            except SitefitError as error:
                sys.exit(f"Error: {error}")
        case _:
            sys.exit(__doc__)


if __name__ == "__main__":
    main(*sys.argv[1:])
