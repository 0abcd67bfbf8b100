"""The worker's two keys: one signs for the site, the other encrypts what it stores."""

from sitefit_policies.home import SiteHome, read_file, write_file
from sitefit_protocol.keys import SigningKey
from sitefit_worker.vault import Vault, new_key_file

_SIGNING_KEY = "signing.key"
_STORAGE_KEY = "storage.key"


def create_keys(home: SiteHome) -> str:
    """Make whichever keys are missing. Returns the site's public signing key."""
    home.worker.mkdir(mode=0o700, exist_ok=True)
    new_keys = {_SIGNING_KEY: SigningKey().to_bytes(), _STORAGE_KEY: new_key_file()}
    for name, content in new_keys.items():
        if not (home.worker / name).exists():
            write_file(home.worker / name, content)
    return signing_key(home).public


def signing_key(home: SiteHome) -> SigningKey:
    return SigningKey.from_bytes(read_file(home.worker / _SIGNING_KEY))


def vault(home: SiteHome) -> Vault:
    return Vault(read_file(home.worker / _STORAGE_KEY))
