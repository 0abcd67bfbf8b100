"""The worker's two keys: one signs for the site, the other encrypts what it stores."""

from sitefit_protocol.errors import SetupError
from sitefit_protocol.keys import SigningKey
from sitefit_runtime.files import read_file, write_file
from sitefit_runtime.frames import Buffer
from sitefit_runtime.home import SiteHome
from sitefit_worker.vault import Vault, new_key_file

SIGNING_KEY = "signing.key"
STORAGE_KEY = "storage.key"
FIRST_STORAGE_KEY = "digest.key"  # only once the storage key has been rotated
OUTGOING_STORAGE_KEY = "outgoing.key"  # only until a rotation has finished


class _RotatedVault(Vault):
    """The vault after the storage key has been replaced.

    Digests name the ledger's accounts, so they keep using the first key. Otherwise every budget
    would start again.
    """

    def __init__(self, key_file: bytes, first: Vault, outgoing: Vault | None) -> None:
        super().__init__(key_file)
        self._first = first
        self._outgoing = outgoing

    def unseal(self, place: str, sealed: bytes) -> bytes:
        try:
            return super().unseal(place, sealed)
        except SetupError:
            if self._outgoing is None:
                raise
            return self._outgoing.unseal(place, sealed)

    def digest(self, *parts: Buffer) -> str:
        return self._first.digest(*parts)


def create_keys(home: SiteHome) -> str:
    """Make whichever keys are missing. Returns the site's public signing key."""
    home.worker.mkdir(mode=0o700, exist_ok=True)
    new_keys = {SIGNING_KEY: SigningKey().to_bytes(), STORAGE_KEY: new_key_file()}
    for name, content in new_keys.items():
        if not (home.worker / name).exists():
            write_file(home.worker / name, content)
    return signing_key(home).public


def signing_key(home: SiteHome) -> SigningKey:
    """Returns the site's signing key. Raises SetupError if its file cannot be read."""
    return SigningKey.from_bytes(read_file(home.worker / SIGNING_KEY))


def vault(home: SiteHome) -> Vault:
    """Returns the vault for the site's storage key. Raises SetupError if that cannot be read."""
    current = read_file(home.worker / STORAGE_KEY)
    first, outgoing = home.worker / FIRST_STORAGE_KEY, home.worker / OUTGOING_STORAGE_KEY
    if not first.exists():
        return Vault(current)
    return _RotatedVault(
        current, Vault(read_file(first)), Vault(read_file(outgoing)) if outgoing.exists() else None
    )
