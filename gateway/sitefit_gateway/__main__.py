"""How `sitefit-site serve` starts the gateway: python -m sitefit_gateway HOME [--supervised]"""

from sitefit_protocol.start_up import lasting_imports

if __name__ == "__main__":
    with lasting_imports():
        from sitefit_gateway.proxy.server import main
        from sitefit_runtime.service import run_from_command_line

    run_from_command_line(main)
