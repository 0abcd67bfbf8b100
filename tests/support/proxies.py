"""Real forward proxies, nginx, and a certificate authority of the test's own."""

import subprocess
from contextlib import contextmanager
from datetime import UTC, datetime, timedelta
from ipaddress import ip_address
from urllib.parse import quote

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization

from sitefit_admin.common import is_listened_on
from sitefit_network.certificates import key_pem, new_key
from support.needs import program
from support.wire import eventually

USER, PASSWORD = "site", "a-proxy.password_7"


@contextmanager
def running(command, log, ready, **options):
    """Until `ready` is in its output, which goes to the file `log`."""
    with (
        log.open("w") as file,
        subprocess.Popen(command, stdout=file, stderr=file, **options) as process,
    ):
        try:
            eventually(lambda: process.poll() is not None or ready in log.read_text(), 120)
            assert process.poll() is None, log.read_text()
            yield process
        finally:
            process.terminate()


@contextmanager
def tinyproxy(folder, host, port, prefix=(), idle_seconds=600, password=PASSWORD):
    """It demands a password. Yields its URL with that in it, and its log."""
    settings, log = folder / f"tinyproxy-{port}.conf", folder / f"tinyproxy-{port}.log"
    settings.write_text(
        f"Listen {host}\nPort {port}\nTimeout {idle_seconds}\nBasicAuth {USER} {password}\n"
    )
    command = [*prefix, program("tinyproxy", "tinyproxy-bin"), "-d", "-c", settings]
    with running(command, log, "Starting main loop"):
        # Every byte as an escape, as a password with / or @ in it would need.
        yield f"http://{USER}:{quote(password).replace('-', '%2D')}@{host}:{port}", log


@contextmanager
def mitmproxy(folder, host, port, trusts, prefix=()):
    """It inspects TLS. Yields its URL, its authority's certificate, and all that it read."""
    log, flows = folder / "mitmproxy.log", folder / "mitmproxy.flows"
    options = {"confdir": folder / "mitmproxy", "ssl_verify_upstream_trusted_ca": trusts}
    command = [*prefix, program("mitmdump", "mitmproxy"), "--listen-host", host, "-p", str(port)]
    command += ["--save-stream-file", flows, *(f"--set={k}={v}" for k, v in options.items())]
    with running(
        command, log, "listening", env={"PYTHONUNBUFFERED": "1", "PATH": "/usr/bin:/usr/sbin"}
    ):
        yield f"http://{host}:{port}", folder / "mitmproxy/mitmproxy-ca-cert.pem", flows


@contextmanager
def nginx(server, folder, address):
    """`server` is one server block."""
    kinds = ("client_body", "proxy", "fastcgi", "uwsgi", "scgi")
    scratch = "".join(f"{kind}_temp_path {kind};" for kind in kinds)
    (folder / "nginx.conf").write_text(
        "daemon off; master_process off; pid nginx.pid; events {}"
        f"http {{ access_log off; {scratch} {server} }}"
    )
    options = ["-p", folder, "-c", "nginx.conf", "-e", "stderr"]
    with subprocess.Popen([program("nginx", "nginx"), *options]) as process:
        try:
            eventually(lambda: process.poll() is not None or is_listened_on(address))
            yield
        finally:
            process.terminate()


def issued(folder, address):
    """The files of a new authority, and of a certificate and key that it issued to an address."""
    authority, key, now = new_key(), new_key(), datetime.now(UTC)

    def certificate(name, subject, extension):
        issuer, name = (x509.Name.from_rfc4514_string(f"CN={each}") for each in ("Test CA", name))
        return (
            x509.CertificateBuilder(issuer, name, subject.public_key(), x509.random_serial_number())
            .not_valid_before(now - timedelta(days=1))
            .not_valid_after(now + timedelta(days=200))
            .add_extension(extension, critical=False)
            .sign(authority, hashes.SHA256())
            .public_bytes(serialization.Encoding.PEM)
        )

    names = x509.SubjectAlternativeName([x509.IPAddress(ip_address(address))])
    contents = {
        "ca.crt": certificate("Test CA", authority, x509.BasicConstraints(True, None)),
        "issued.crt": certificate("hub", key, names),
        "issued.key": key_pem(key),
    }
    for name, content in contents.items():
        (folder / name).write_bytes(content)
    return [folder / name for name in contents]
