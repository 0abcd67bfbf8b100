"""How `sitefit-site serve` starts the gateway: python -m sitefit_gateway HOME [--supervised]"""

from sitefit_gateway.proxy.server import main
from sitefit_runtime.service import run_from_command_line

if __name__ == "__main__":
    run_from_command_line(main)
