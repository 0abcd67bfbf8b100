"""The site's TLS certificate."""

from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from urllib.parse import urlsplit

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec

from sitefit_protocol.errors import SetupError
from sitefit_runtime.files import read_file, write_file
from sitefit_runtime.home import SiteHome

_LIFETIME = timedelta(days=825)
_OUR_NAME = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "sitefit site")])


def new_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def key_pem(key: ec.EllipticCurvePrivateKey) -> bytes:
    return key.private_bytes(
        serialization.Encoding.PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption()
    )


def self_signed_pem(key: ec.EllipticCurvePrivateKey, url: str) -> bytes:
    host = urlsplit(url).hostname or ""
    alternative: x509.GeneralName
    try:
        alternative = x509.IPAddress(ip_address(host))
    except ValueError:
        alternative = x509.DNSName(host)
    now = datetime.now(UTC)
    certificate = (
        x509.CertificateBuilder(_OUR_NAME, _OUR_NAME, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1))
        .not_valid_after(now + _LIFETIME)
        .add_extension(x509.SubjectAlternativeName([alternative]), critical=False)
        .add_extension(x509.BasicConstraints(ca=False, path_length=None), critical=True)
        .sign(key, hashes.SHA256())
    )
    return certificate.public_bytes(serialization.Encoding.PEM)


def create(home: SiteHome) -> None:
    """A new key, and a certificate for it."""
    key = new_key()
    write_file(home.root / home.settings.tls.key, key_pem(key))
    write_self_signed(home, key)


def write_self_signed(home: SiteHome, key: ec.EllipticCurvePrivateKey) -> None:
    pem = self_signed_pem(key, home.settings.url)
    write_file(home.root / home.settings.tls.certificate, pem, 0o644)


def is_made_here(certificate: x509.Certificate) -> bool:
    return certificate.issuer == _OUR_NAME


def private_key(home: SiteHome) -> ec.EllipticCurvePrivateKey:
    path = home.root / home.settings.tls.key
    try:
        key = serialization.load_pem_private_key(read_file(path), password=None)
    except (ValueError, TypeError):
        key = None
    if not isinstance(key, ec.EllipticCurvePrivateKey):
        raise SetupError(f"{path} is damaged.", "Run `sitefit-site rotate-key tls`.")
    return key


def certificate(home: SiteHome) -> x509.Certificate:
    path = home.root / home.settings.tls.certificate
    try:
        return x509.load_pem_x509_certificates(read_file(path))[0]
    except ValueError:
        raise SetupError(f"{path} is not a PEM certificate.", "Convert it to PEM.") from None
