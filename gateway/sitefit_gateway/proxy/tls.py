"""The TLS that masters meet."""

import ssl

from sitefit_protocol.errors import SetupError
from sitefit_runtime.home import SiteHome


def server_context(home: SiteHome) -> ssl.SSLContext:
    paths = home.settings.tls
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    context.minimum_version = ssl.TLSVersion.TLSv1_2
    context.set_ciphers("ECDHE+AESGCM:ECDHE+CHACHA20")
    try:
        context.load_cert_chain(home.root / paths.certificate, home.root / paths.key, password="")
    except OSError:
        raise SetupError(
            f"The TLS certificate {paths.certificate} and key {paths.key} cannot be loaded.",
            "Check that both are readable PEM files, belong together, and have no passphrase.",
        ) from None
    return context
