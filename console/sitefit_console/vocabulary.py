"""The audit log's codes in plain words. These closed lists are also all that a metric may name."""

from sitefit_gateway.audit.rows import Entry
from sitefit_web.log_words import SIGN_IN_REASONS, Phrase, readable, sign_in_phrases, unknown_phrase

REQUESTS = {
    "hello": Phrase("Connection check", "check", "checked", "the connection"),
    "propose": Phrase("Proposal", "propose", "proposed", "{study}"),
    "retract": Phrase("Proposal taken back", "take back", "took back", "{study}"),
    "status": Phrase("Status check", "ask", "asked", "where {study} stands"),
    "message": Phrase("Investigator's message", "write", "wrote", "to the steward about {study}"),
    "messages": Phrase("Messages read", "read", "read", "the messages about {study}"),
    "open": Phrase("Run opened", "start", "started", "a run of {study}"),
    "round": Phrase("Round", "", "asked", "for round {round} of {study}"),
    "sum": Phrase("Round added up", "", "asked", "to add up round {round} of {study}"),
    "close": Phrase("Run closed", "end", "ended", "a run of {study}"),
    "request": Phrase("Unlisted request", "", "sent", "a request that this site does not take"),
    "flood": Phrase("Flood", "", "sent", "a flood of requests, {requests} of them counted here"),
}
ACTS = {
    "site.init": Phrase("Site created", "create", "created", "this site"),
    "site.settings": Phrase("Settings changed", "change", "changed", "the site's settings"),
    "site.backup": Phrase("Backup made", "make", "made", "a backup"),
    "site.restore": Phrase("Site restored", "restore", "restored", "the site from a backup"),
    "key.rotate": Phrase("Keys rotated", "replace", "replaced", "a key of the site"),
    "key.retire": Phrase("Keys retired", "retire", "retired", "the site's old keys"),
    "certificate.renew": Phrase("Certificate renewed", "renew", "renewed", "the certificate"),
    "master.add": Phrase("Investigator added", "add", "added", "the investigator {name}"),
    "master.revoke": Phrase("Investigator revoked", "revoke", "revoked", "the investigator {name}"),
    "consortium.join": Phrase("Consortium joined", "join", "joined", "the consortium {name}"),
    "consortium.add": Phrase("Roster added", "add", "added", "a roster of {name}"),
    "consortium.confirm": Phrase(
        "Roster confirmed", "confirm", "confirmed", "the roster of {name}"
    ),
    "consortium.leave": Phrase("Consortium left", "leave", "left", "the consortium {name}"),
    "source.add": Phrase("Source added", "add", "added", "the source {source}"),
    "source.replace": Phrase("Source replaced", "replace", "replaced", "the source {source}"),
    "source.remove": Phrase("Source removed", "remove", "removed", "the source {source}"),
    "source.purge": Phrase("Snapshots purged", "purge", "purged", "snapshots of {source}"),
    "source.test": Phrase("Source tested", "test", "tested", "the source {source}"),
    "source.values": Phrase(
        "Source's values seen", "look", "looked", "at values in the source {source}, to map {study}"
    ),
    "study.trial": Phrase("Study tried", "check", "checked", "{study} on the source {source}"),
    "study.approve": Phrase("Study approved", "approve", "approved", "{study}"),
    "study.renew": Phrase("Approval renewed", "renew", "renewed", "the approval of {study}"),
    "study.reject": Phrase("Study rejected", "reject", "rejected", "{study}"),
    "study.suspend": Phrase("Study suspended", "suspend", "suspended", "{study}"),
    "study.resume": Phrase("Study resumed", "resume", "resumed", "{study}"),
    "study.withdraw": Phrase("Study withdrawn", "withdraw", "withdrew", "the approval of {study}"),
    "study.expire": Phrase("Approval expired", "", "ended", "the expired approval of {study}"),
    "study.lapse": Phrase("Proposal lapsed", "", "dropped", "{study}, which nobody had decided"),
    "study.forget": Phrase("Ended study forgotten", "", "took", "{study} off its list"),
    "study.top-up": Phrase("Budget topped up", "top up", "topped up", "the budget of {study}"),
    "study.renew-follow-ups": Phrase(
        "Follow-ups renewed", "renew", "renewed", "the grant of follow-ups to {study}"
    ),
    "study.refresh": Phrase("Snapshot refresh", "refresh", "refreshed", "the data of {study}"),
    "study.message": Phrase(
        "Steward's message", "write", "wrote", "to the investigator about {study}"
    ),
    **sign_in_phrases("console"),
    "flag.acknowledge": Phrase(
        "Flag acknowledged", "acknowledge", "acknowledged", "the flag {kind}"
    ),
    "audit.archive": Phrase("Log archived", "archive", "archived", "old rows of the log"),
    "audit.move": Phrase("Log moved", "move", "moved", "the log to another database"),
    "audit.damaged": Phrase("Unreadable row", "", "left", "a row that cannot be read"),
    "audit.export": Phrase("Log exported", "export", "exported", "the log"),
}
# Acts that change nothing about who may do what.
ROUTINE_ACTS = (
    "source.test",
    "source.values",
    "study.trial",
    "study.message",
    "study.refresh",
    "console.sign-in",
    "console.sign-out",
)
REQUEST_DECISIONS = ("allowed", "refused", "denied", "failed")
DECISIONS = (*REQUEST_DECISIONS, "done", "requested")

SHARE_CHECKS = {
    "bad-signature": "A share's signature is false",
    "wrong-count": "Shares missing or doubled",
    "wrong-round": "A share from another round",
    "wrong-run": "A share from another run",
    "wrong-transcript": "A share from another history",
    "wrong-query": "A share for another query",
    "wrong-sum": "A sum that leaves out this site's turn",
    "wrong-lot": "A lot for the draw of the adder that its site had not committed to",
    "other-draw": "An attempt to draw the adder again with other lots",
    "second-continuation": "A round continued twice",
    "stale-opening": "An opening from another run",
    "weak-nonce": "An opening with a weak key",
    "bad-seal": "A sealed share does not open",
    "mask-reuse": "A mask asked for twice",
    "reply-shape": "A reply of the wrong shape",
}
RULES = {
    "rows": "Rule: too few rows",
    "events": "Rule: too few events",
    "cell": "Rule: a small cell",
    "columns": "Rule: too many columns",
    "leverage": "Rule: leverage",
    "sites": "Rule: too few sites",
    "identifiers": "Rule: an identifier",
    "difference": "Rule: a small difference",
    "budget": "Rule: budget spent",
    "exposure": "Rule: too much for the site's size",
    "allowance": "Rule: allowance spent",
    "values": "A follow-up cannot use a value",
    "likelihood": "Rule: likelihood",
    "weight": "Rule: one row's weight",
    "finite": "A sum was not finite",
    "overflow": "A sum was too large",
}
REASONS = {
    "no-route": "Not a request that the site takes",
    "no-token": "Not signed by anyone",
    "unknown-master": "Unknown investigator",
    "master-revoked": "Revoked investigator",
    "token-malformed": "Malformed token",
    "token-forged": "Forged token",
    "token-replayed": "Replayed token",
    "token-audience": "Token for another site",
    "token-binding": "Token for another request",
    "token-lifetime": "Token lives too long",
    "clock": "Clocks differ",
    "version": "Another protocol version",
    "address": "Outside its networks",
    "not-own-study": "Another investigator's study",
    "unknown-study": "Unknown study",
    "no-study": "Study not held",
    "rate": "Too many requests",
    "too-large": "Too large",
    "too-slow": "Too slow",
    "malformed": "Malformed request",
    "header-cut-short": "Headers cut short",
    "body-cut-short": "Body cut short",
    "crowded-out": "Too many connections",
    "altered": "Bytes altered or replayed on the way",
    "swapped-card": "Another card in this site's place",
    "several": "Several reasons",
    "bad-proposal": "Invalid proposal",
    "inbox-full": "Too many proposals",
    "messages-full": "Too many messages",
    "pending": "Study not yet approved",
    "rejected": "Study rejected",
    "withdrawn": "Study withdrawn",
    "expired": "Approval expired",
    "suspended": "Study suspended",
    "purged": "Snapshot purged, and no refresh has passed yet",
    "revision": "Method revisions differ",
    "run-lost": "Run no longer held",
    "run-too-old": "Run open for too long",
    "design": "Columns in another order",
    "sealed": "Open rounds asked of a sealed study",
    "roster": "Sites not on a confirmed roster",
    "pooled": "Pooled plan no longer allowed",
    "struck": "Analysis struck",
    "no-follow-ups": "Follow-ups not allowed",
    "follow-ups-spent": "Grant of follow-ups used up",
    "follow-ups-spent-elsewhere": "Another site's grant of follow-ups used up",
    "bad-follow-up": "Follow-up beyond the plan",
    "too-many-follow-ups": "Too many follow-ups",
    "bad-count": "Not a count that the catalogue takes",
    "quota": "The month's counts are used up",
    "amended": "Replaced by an amendment",
    "decided": "Study already decided",
    "upgrade": "An upgrade changed the method",
    "repeated-refusals": "Repeated refusals",
    "exposure-accepted": "Warning about single rows accepted",
    "exposure-accepted-in-advance": "Warning about single rows accepted in advance, by a flag",
    "exposure-not-asked": "Nobody was asked to accept the warning about single rows",
    "run-over": "Run already over",
    "stale-round": "Round already passed",
    "memory-cap": "Memory cap reached",
    "time-cap": "Time cap reached",
    "busy": "Site busy",
    "worker-down": "Worker down",
    "audit-down": "Audit database down",
    "site-fault": "Fault at this site",
    **SHARE_CHECKS,
    **RULES,
}
ACT_REASONS = {
    "refreshed": "New data are in service",
    "unchanged": "The data had not changed",
    "held-back": "Held back",
    "waiting": "The study has no snapshot, and waits",
    "failed": "The data could not be taken",
    "no-top-up-needed": "The budget already covered one more run",
    "DataError": "A problem in the data",
    "SetupError": "Not possible as asked",
    "StudyError": "A problem in the study",
    **SIGN_IN_REASONS,
}


def is_request(entry: Entry) -> bool:
    return "." not in entry.action


def phrase_for(action: str) -> Phrase:
    return REQUESTS.get(action) or ACTS.get(action) or unknown_phrase(action)


def action_text(action: str) -> str:
    return phrase_for(action).label


def decision_text(decision: str) -> str:
    """A `requested` row is shown by itself only while no row says how its act ended."""
    return "Unfinished" if decision == "requested" else readable(decision)


def reason_text(reason: str) -> str:
    """A refresh's reason has two parts, as in `held-back: difference`."""
    parts = reason.split(": ", 1)
    return ". ".join(REASONS.get(each) or ACT_REASONS.get(each) or readable(each) for each in parts)
