"""The audit log's codes in plain words. These closed lists are also all that a metric may name."""

from sitefit_gateway.audit.rows import Entry

REQUESTS = {
    "hello": "Connection check",
    "propose": "Proposal",
    "retract": "Proposal taken back",
    "status": "Status check",
    "open": "Run opened",
    "round": "Round",
    "close": "Run closed",
    "request": "Unlisted request",
    "flood": "Flood",
}
ACTS = {
    "site.init": "Site created",
    "site.backup": "Backup made",
    "site.restore": "Site restored",
    "key.rotate": "Keys rotated",
    "key.retire": "Keys retired",
    "certificate.renew": "Certificate renewed",
    "master.add": "Master added",
    "master.revoke": "Master revoked",
    "source.add": "Source added",
    "source.remove": "Source removed",
    "source.test": "Source tested",
    "study.trial": "Study tried",
    "study.approve": "Study approved",
    "study.reject": "Study rejected",
    "study.suspend": "Study suspended",
    "study.resume": "Study resumed",
    "study.withdraw": "Study withdrawn",
    "study.expire": "Approval expired",
    "study.lapse": "Proposal lapsed",
    "study.forget": "Ended study forgotten",
    "study.top-up": "Budget topped up",
    "study.refresh": "Snapshot refresh",
    "user.setup-link": "Set-up link made",
    "user.setup": "First admin created",
    "user.add": "User added",
    "user.remove": "User removed",
    "user.role": "Role changed",
    "user.reset": "Password reset",
    "user.password": "Password chosen",
    "console.sign-in": "Sign-in",
    "console.sign-out": "Sign-out",
    "console.forbidden": "Forbidden page",
    "flag.acknowledge": "Flag acknowledged",
    "audit.archive": "Log archived",
    "audit.move": "Log moved",
    "audit.damaged": "Unreadable row",
    "audit.export": "Log exported",
}
# Acts that change nothing about who may do what.
ROUTINE_ACTS = (
    "source.test",
    "study.trial",
    "study.refresh",
    "console.sign-in",
    "console.sign-out",
)
REQUEST_DECISIONS = ("allowed", "refused", "denied", "failed")
DECISIONS = (*REQUEST_DECISIONS, "requested", "done")

SHARE_CHECKS = {
    "bad-signature": "A share's signature is false",
    "wrong-count": "Shares missing or doubled",
    "wrong-round": "A share from another round",
    "wrong-run": "A share from another run",
    "wrong-transcript": "A share from another history",
    "wrong-query": "A share for another query",
    "second-continuation": "A round continued twice",
    "stale-opening": "An opening from another run",
    "weak-nonce": "An opening with a weak key",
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
    "likelihood": "Rule: likelihood",
    "weight": "Rule: one row's weight",
    "finite": "A sum was not finite",
    "overflow": "A sum was too large",
}
REASONS = {
    "no-route": "Path not on the allowlist",
    "no-token": "No token",
    "unknown-master": "Unknown master",
    "master-revoked": "Revoked master",
    "token-malformed": "Malformed token",
    "token-forged": "Forged token",
    "token-replayed": "Replayed token",
    "token-audience": "Token for another site",
    "token-binding": "Token for another request",
    "token-lifetime": "Token lives too long",
    "clock": "Clocks differ",
    "version": "Another protocol version",
    "address": "Outside its networks",
    "not-own-study": "Another master's study",
    "unknown-study": "Unknown study",
    "no-study": "Study not held",
    "rate": "Too many requests",
    "too-large": "Too large",
    "too-slow": "Too slow",
    "malformed": "Malformed request",
    "header-cut-short": "Headers cut short",
    "body-cut-short": "Body cut short",
    "crowded-out": "Too many connections",
    "several": "Several reasons",
    "bad-proposal": "Invalid proposal",
    "inbox-full": "Too many proposals",
    "pending": "Study not yet approved",
    "rejected": "Study rejected",
    "withdrawn": "Study withdrawn",
    "expired": "Approval expired",
    "suspended": "Study suspended",
    "revision": "Method revisions differ",
    "run-lost": "Run no longer held",
    "run-too-old": "Run open for too long",
    "design": "Columns in another order",
    "decided": "Study already decided",
    "upgrade": "An upgrade changed the method",
    "repeated-refusals": "Repeated refusals",
    "exposure-accepted": "Warning about single rows accepted",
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


def is_request(entry: Entry) -> bool:
    return "." not in entry.action


def action_text(action: str) -> str:
    return REQUESTS.get(action) or ACTS.get(action, action)


def reason_text(reason: str) -> str:
    return REASONS.get(reason, reason)
