"""The hub's TLS certificate: its own, which links pin, or one that it was given."""

from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import load_pem_private_key

from sitefit_hub.home import HubHome
from sitefit_network import certificates
from sitefit_protocol.cards import tls_pin
from sitefit_protocol.errors import SetupError
from sitefit_protocol.hub.addresses import HubAddress

_MAKER = "hub"
_RENEW_WITHIN = timedelta(days=90)


def create(home: HubHome) -> None:
    """Writes a new TLS key into the hub's folder, and a self-signed certificate for it."""
    key = certificates.new_key()
    home.write(home.settings.key, certificates.key_pem(key))
    _sign(home, key)


def current(home: HubHome) -> x509.Certificate | None:
    """Returns the hub's certificate, or None behind a proxy.

    Raises SetupError if it is unreadable.
    """
    if not home.settings.listen:
        return None
    path = home.root / home.settings.certificate
    try:
        return x509.load_pem_x509_certificates(path.read_bytes())[0]
    except (OSError, ValueError):
        raise SetupError(
            f"{path} cannot be read as a PEM certificate.", "Correct `certificate` in hub.toml."
        ) from None


def address_of(home: HubHome) -> HubAddress:
    """Returns the hub's URL for a link, with a pin of its key if its certificate is its own."""
    own = _own(home)
    return HubAddress(url=home.settings.url, pin=tls_pin(own) if own else "")


def renew_if_due(home: HubHome) -> None:
    """Renews the hub's own certificate in its last 90 days. The key stays, and so do the pins."""
    own = _own(home)
    if own and own.not_valid_after_utc - datetime.now(UTC) < _RENEW_WITHIN:
        key = load_pem_private_key((home.root / home.settings.key).read_bytes(), password=None)
        assert isinstance(key, ec.EllipticCurvePrivateKey)
        _sign(home, key)


def _own(home: HubHome) -> x509.Certificate | None:
    found = current(home)
    return found if found and certificates.is_made_here(found, _MAKER) else None


def _sign(home: HubHome, key: ec.EllipticCurvePrivateKey) -> None:
    pem = certificates.self_signed_pem(key, home.settings.url, _MAKER)
    home.write(home.settings.certificate, pem)
