"""Pages that stand alone: they run nothing and load nothing."""

from urllib.parse import urlsplit

import msgspec

from sitefit._documents.rendering import document
from sitefit._saved import Saved
from sitefit._study import Study
from sitefit_methods.registry import describe
from sitefit_protocol.cards import MasterCard
from sitefit_protocol.encoding import to_json

_LOOPBACK = ("127.0.0.1", "::1", "localhost")


def report_html(saved: Saved) -> str:
    study = saved.spec
    is_local = all(urlsplit(site.url).hostname in _LOOPBACK for site in study.sites)
    receipts = msgspec.json.Encoder().encode_lines(saved.receipts)
    return document("report.html", saved=saved, study=study, is_local=is_local, receipts=receipts)


def notebook_html(saved: Saved) -> str:
    return document("notebook.html", outcome=saved.outcome, study=saved.spec)


def invitation_html(study: Study, master: MasterCard) -> str:
    """For a prospective site. It draws on the study alone."""
    return document(
        "invitation.html",
        study=study._spec,
        description=describe(study._method),
        master=master,
        card=to_json(master),
    )
