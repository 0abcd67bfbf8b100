"""The site's TLS key and certificate, and the site's card, which pins that key."""

from cryptography import x509
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric import ec

from sitefit_network.certificates import key_pem, new_key, self_signed_pem
from sitefit_protocol.cards import SiteCard, tls_pin
from sitefit_protocol.errors import SetupError
from sitefit_runtime.files import read_file, write_file
from sitefit_runtime.home import SiteHome


def create(home: SiteHome) -> None:
    """Writes a new TLS key into the site's folder, and a self-signed certificate for it."""
    key = new_key()
    write_file(home.root / home.settings.tls.key, key_pem(key))
    write_self_signed(home, key)


def write_self_signed(home: SiteHome, key: ec.EllipticCurvePrivateKey) -> None:
    """Writes a new self-signed certificate for `key`, in place of the site's own."""
    pem = self_signed_pem(key, home.settings.url)
    write_file(home.root / home.settings.tls.certificate, pem, 0o644)


def private_key(home: SiteHome) -> ec.EllipticCurvePrivateKey:
    """Returns the site's TLS key. Raises SetupError if it is missing or damaged."""
    path = home.root / home.settings.tls.key
    try:
        key = serialization.load_pem_private_key(read_file(path), password=None)
    except (ValueError, TypeError):
        key = None
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        raise SetupError(f"{path} is damaged.", "Run `sitefit-site rotate-key tls`.")
    return key


def certificate(home: SiteHome) -> x509.Certificate:
    """Returns the site's certificate. Raises SetupError if it is missing or not in PEM."""
    path = home.root / home.settings.tls.certificate
    try:
        return x509.load_pem_x509_certificates(read_file(path))[0]
    except ValueError:
        raise SetupError(f"{path} is not a PEM certificate.", "Convert it to PEM.") from None


def site_card(home: SiteHome) -> SiteCard:
    """Returns the card that investigators are given: the site's name, URL, keys and TLS pin."""
    return SiteCard(
        name=home.settings.name,
        signing_key=home.public_keys.signing_key,
        audit_key=home.public_keys.audit_key,
        url=home.settings.url,
        tls_pin=tls_pin(certificate(home)) if home.settings.tls.pin else "",
    )
