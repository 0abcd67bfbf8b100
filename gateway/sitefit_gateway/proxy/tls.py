"""The TLS that masters meet."""

import ssl

from sitefit_network.certificates import serving_context
from sitefit_runtime.home import SiteHome


def server_context(home: SiteHome) -> ssl.SSLContext:
    return serving_context(home.root, home.settings.tls.certificate, home.settings.tls.key)
