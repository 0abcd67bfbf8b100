"""The parts of provisioning that need the settings.

python3 configure check|firewall|site|lowest-port SETTINGS
"""

import sys
from pathlib import Path

import firewall
from settings import load


def main(task: str, file: str) -> None:
    settings = load(Path(file))
    match task:
        case "check":
            firewall.refuse_lockout(settings)
        case "firewall":
            firewall.apply(settings)
        case "lowest-port":
            print(min(settings.gateway_port, settings.console_port, 1024))
        case "site":
            import site_folder

            from sitefit_protocol.errors import SitefitError

            try:
                site_folder.configure(settings, Path(file).absolute().parent / "local")
            except SitefitError as error:
                sys.exit(f"Error: {error}")
        case _:
            sys.exit(__doc__)


if __name__ == "__main__":
    main(*sys.argv[1:])
