"""How `sitefit-site serve` starts the console: python -m sitefit_console HOME [--supervised]"""

from sitefit_console.server import main
from sitefit_runtime.service import run_from_command_line

if __name__ == "__main__":
    run_from_command_line(main)
