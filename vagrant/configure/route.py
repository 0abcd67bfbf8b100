"""Starts or stops the service that keeps the route through the hospital's router."""

import subprocess
import sys
from pathlib import Path

from settings import Settings, refuse

_SERVICE = "route-for-sitefit.service"
_ENVIRONMENT = Path("/etc/sitefit/router.env")
_KEEP_ROUTE = "/opt/sitefit/bin/keep-route"


def apply(settings: Settings) -> None:
    # Tried first, so that a wrong router leaves a working one in place.
    if settings.router and subprocess.run([_KEEP_ROUTE, "add", settings.router]).returncode:
        refuse(f"has the router {settings.router}, which is on none of this machine's networks")
    subprocess.run(["/usr/bin/systemctl", "stop", _SERVICE], check=True)
    _ENVIRONMENT.unlink(missing_ok=True)
    if settings.router:
        _ENVIRONMENT.write_text(f"router={settings.router}\n")
        subprocess.run(["/usr/bin/systemctl", "start", _SERVICE], check=True)
    elif settings.bridge:
        print(
            "Warning: the settings have a bridge but no router, so callers on other subnets"
            " may get no reply.",
            file=sys.stderr,
        )
