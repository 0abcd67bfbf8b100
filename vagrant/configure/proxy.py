"""Tells apt, pip and the services of the hospital's proxy, and the system of its authority."""

import os
import shutil
import ssl
import subprocess
from pathlib import Path
from urllib.parse import quote

from settings import Settings, refuse

_ENVIRONMENT = "etc/sitefit/proxy.env"
_APT = "etc/apt/apt.conf.d/20sitefit-proxy"
_AUTHORITY = Path("/usr/local/share/ca-certificates/sitefit-hospital.crt")


def apply(settings: Settings, local: Path, root: Path = Path("/")) -> None:
    """Both files hold the password, so only root may read them."""
    url = _with_login(settings.proxy, local / "proxy-login") if settings.proxy else ""
    apt = [f'Acquire::{scheme}::Proxy "{url}";' for scheme in ("http", "https")]
    apt += [
        f'Acquire::{s}::Proxy::{h} "DIRECT";' for s in ("http", "https") for h in settings.no_proxy
    ]
    variables = {"http_proxy": url, "https_proxy": url, "no_proxy": ",".join(settings.no_proxy)}
    for name, lines in ((_APT, apt), (_ENVIRONMENT, [f"{k}={v}" for k, v in variables.items()])):
        (root / name).unlink(missing_ok=True)
        if url:
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            with open(
                root / name, "x", opener=lambda path, flags: os.open(path, flags, 0o600)
            ) as file:
                file.write("".join(f"{line}\n" for line in lines))


def trust_authority(local: Path) -> None:
    given = _authority_in(local / "ca.crt") if (local / "ca.crt").exists() else ""
    if given == (_AUTHORITY.read_text() if _AUTHORITY.exists() else ""):
        return
    _AUTHORITY.unlink(missing_ok=True)
    if given:
        _AUTHORITY.parent.mkdir(parents=True, exist_ok=True)
        _AUTHORITY.write_text(given)
    if program := shutil.which("update-ca-certificates"):  # or installing it will do this
        subprocess.run([program, "--fresh"], check=True, stdout=subprocess.DEVNULL)


def _authority_in(file: Path) -> str:
    try:
        text = file.read_text(encoding="utf-8-sig")
        ssl.create_default_context(cadata=text)
    except (OSError, ValueError, TypeError):
        refuse("has beside it a local/ca.crt that is not a PEM certificate")
    return text


def _with_login(proxy: str, file: Path) -> str:
    proxy = proxy.removesuffix("/")
    if not file.exists():
        return proxy
    try:
        raw = file.read_bytes()  # PowerShell writes UTF-16
        text = raw.decode("utf-16" if raw[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig")
        (line,) = text.strip().splitlines()
        user, password = line.split(":", 1)
    except ValueError:
        refuse("has beside it a local/proxy-login that is not one line of UTF-8, as USER:PASSWORD")
    return proxy.replace("//", f"//{quote(user, safe='')}:{quote(password, safe='')}@", 1)
