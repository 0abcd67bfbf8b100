"""The site's card, from its settings, public keys and certificate."""

from sitefit_protocol.cards import SiteCard, tls_pin
from sitefit_runtime import certificates
from sitefit_runtime.home import SiteHome


def site_card(home: SiteHome) -> SiteCard:
    return SiteCard(
        name=home.settings.name,
        signing_key=home.public_keys.signing_key,
        audit_key=home.public_keys.audit_key,
        url=home.settings.url,
        tls_pin=tls_pin(certificates.certificate(home)) if home.settings.tls.pin else "",
    )
