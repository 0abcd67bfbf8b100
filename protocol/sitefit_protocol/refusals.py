"""Every way a site says no. Only the code travels; the master looks up the words."""

from typing import NamedTuple

from sitefit_protocol import limits
from sitefit_protocol.advice import Text, advice, command
from sitefit_protocol.errors import ProtocolError, SitefitError, SiteRefused, SiteUnavailable


class Meaning(NamedTuple):
    status: int
    cause: str
    next_step: Text
    error: type[SitefitError] = SiteRefused


_UPGRADE = "Upgrade sitefit on whichever side is older."
_RUN_AGAIN = "Run the study again; if this repeats, tell the site's IT."
_ASK_STEWARD = "Ask the site's steward."
_ASK_IT = "Ask the site's IT to run `sitefit-site doctor`."

REFUSALS = {
    "malformed": Meaning(400, "It could not read the request.", _UPGRADE, ProtocolError),
    "version": Meaning(400, "It speaks another version of the protocol.", _UPGRADE, ProtocolError),
    "no-route": Meaning(404, "It does not serve this request.", _UPGRADE),
    "too-slow": Meaning(408, "The request arrived too slowly.", _RUN_AGAIN, SiteUnavailable),
    "too-large": Meaning(413, "The request is over its size limit.", "Use a smaller model."),
    "rate": Meaning(429, "It is getting too many requests.", "Try again later.", SiteUnavailable),
    "unregistered": Meaning(
        401,
        "It does not know this master, or has revoked it.",
        "Send your master card to its steward, who adds it with `sitefit-site master add`. At a "
        "hub, the steward confirms the roster instead.",
    ),
    "clock": Meaning(
        401,
        f"Its clock and yours differ by more than {limits.CLOCK_LEEWAY_SECONDS} seconds.",
        "Set both clocks from a time server.",
    ),
    "token": Meaning(
        401,
        "The request's token was already used, or was made for another request or site.",
        "Check that the study holds this site's current card.",
    ),
    "address": Meaning(
        403, "It does not accept this master from your network.", "Ask its IT to allow it."
    ),
    "no-study": Meaning(
        404, "It holds no such study of yours.", advice("Run {} first.", command("propose"))
    ),
    "bad-proposal": Meaning(
        422,
        "It cannot take this study, which must name this master, this site and a method it has.",
        "Check the study's cards, and that the site's sitefit is up to date.",
    ),
    "inbox-full": Meaning(409, "Too many of your proposals await an answer.", _ASK_STEWARD),
    "messages-full": Meaning(
        409, "It holds as many of your messages about this study as it takes.", "Use its contact."
    ),
    "design": Meaning(
        409,
        "It holds this study with its columns in another order, so the parties would add or name "
        "unlike columns.",
        "Put [variables] back in the order that was proposed, or change the title and propose the "
        "study anew.",
        ProtocolError,
    ),
    "decided": Meaning(409, "Its steward has already decided on the study.", _ASK_STEWARD),
    "pending": Meaning(409, "The study is not approved yet.", _ASK_STEWARD),
    "rejected": Meaning(
        403, "The study was rejected.", advice("See {} for the reason.", command("status"))
    ),
    "withdrawn": Meaning(403, "The study was withdrawn.", _ASK_STEWARD),
    "expired": Meaning(403, "The study's approval has expired.", "Ask its steward to renew it."),
    "suspended": Meaning(
        403,
        "The study is suspended there for now, and keeps its approval.",
        "Try again later, or ask the site's steward.",
    ),
    "budget": Meaning(
        403,
        "The rule `budget` stops further answers: a study gets about as many as one fit needs.",
        "Ask its steward to top the budget up, as is needed after any site's data have changed.",
    ),
    "policy": Meaning(
        403, "The study no longer meets its disclosure rules.", "Ask its steward to review it."
    ),
    "sealed": Meaning(
        403,
        "It serves this study in sealed rounds only, which a party of version 0.1 cannot do.",
        "Upgrade sitefit at every party. Or change the title, and propose the study anew.",
    ),
    "older-sites": Meaning(
        403,
        "It must withhold a part of this result to protect a few patients, and a party of an "
        "earlier release cannot do that.",
        "Upgrade sitefit at every party, and propose the study anew if it came from version 0.1. "
        "Or drop a term that has a rare level. After a small refresh, wait for more rows.",
    ),
    "roster": Meaning(
        403,
        "The plan's sites are no longer on a roster that it has confirmed.",
        "Ask its steward to confirm the consortium's roster.",
    ),
    "struck": Meaning(403, "Its steward has struck this analysis from the plan.", _ASK_STEWARD),
    "no-follow-ups": Meaning(
        403,
        "Its steward has not allowed follow-ups to this plan.",
        "Ask its steward to allow them, or add the analysis by an amendment.",
    ),
    "follow-ups-spent": Meaning(
        403,
        "The plan's grant of follow-ups is used up, here or at another site.",
        "Ask that site's steward to renew the grant, or add the analysis by an amendment.",
    ),
    "bad-follow-up": Meaning(
        422,
        "The follow-up goes beyond the analyses that its steward approved.",
        "Add the analysis by an amendment. A site without the lighter rules, as under `strict`, "
        "allows only the plan's own cut points, times and options.",
    ),
    "bad-count": Meaning(
        422,
        "A catalogue answers only counts, under filters on its own variables.",
        "Correct the filter. For anything else, start a plan from the catalogue.",
    ),
    "quota": Meaning(
        403,
        "The catalogue has too few of this month's counts left there. The patients cost one count, "
        "and so do each variable's missing values.",
        "Ask for less, wait for the first of the month, or ask its steward to allow more.",
    ),
    "bad-transcript": Meaning(
        409,
        "It refused the other sites' replies as forged, incomplete or out of place.",
        _RUN_AGAIN,
        ProtocolError,
    ),
    "other-draw": Meaning(
        409,
        "The sites have drawn the one that adds up this study's rounds, and a site now brings "
        "another lot to that draw. That can happen if a site has lost its record of the study.",
        "Change the title, and propose the study anew.",
        ProtocolError,
    ),
    "run-lost": Meaning(410, "It no longer holds this run.", _RUN_AGAIN, SiteUnavailable),
    "run-over": Meaning(
        409, "By its own sums the fit has no further round.", _RUN_AGAIN, ProtocolError
    ),
    "overflow": Meaning(
        422, "A sum is beyond the range that shares can carry.", "Rescale the largest variables."
    ),
    "memory-cap": Meaning(
        507, "The computation passed its memory cap.", "Ask its IT to raise it.", SiteUnavailable
    ),
    "time-cap": Meaning(
        507, "The computation passed its time cap.", "Ask its IT to raise it.", SiteUnavailable
    ),
    "busy": Meaning(503, "It is busy with other runs.", "Try again later.", SiteUnavailable),
    "worker-down": Meaning(503, "Its worker is not answering.", _ASK_IT, SiteUnavailable),
    "audit-down": Meaning(
        503, "It cannot write its audit log, so it releases nothing.", _ASK_IT, SiteUnavailable
    ),
    "site-fault": Meaning(500, "It failed while working.", _ASK_IT, SiteUnavailable),
}

# Why a rule of a plan objects. The site adds the term and a remedy.
OBJECTIONS = {
    "rows": "too few patients are used",
    "events": "too few patients have the outcome, or too few lack it",
    "cell": "too few patients are in a level or cell",
    "columns": "there are too many columns for the patients",
    "leverage": "one patient's values would stand out",
    "difference": "subtracting results could isolate a few patients",
    "allowance": "its allowance is spent",
    "exposure": "its rounds are too many for the patients",
    "budget": "a site's budget is spent",
    "older-sites": "a plan needs every site to have this release's screening",
    "values": "a value cannot be used",
}


class Denied(Exception):
    """Raised inside a site. `code` goes to the master; `reason` goes to the audit log only."""

    def __init__(self, code: str, reason: str = "") -> None:
        super().__init__(code)
        self.code = code
        self.reason = reason or code


def explain(code: str, site: str) -> SitefitError:
    meaning = REFUSALS.get(code, Meaning(400, f"It refused with the code `{code}`.", _UPGRADE))
    return meaning.error(meaning.cause, meaning.next_step, site=site, code=code)
