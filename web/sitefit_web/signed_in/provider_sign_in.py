"""Signing in through the hospital's provider.

The way there starts with a link, since `form-action 'self'` also stops a form's redirects. The way
back is a GET, with which browsers do send a `SameSite=Lax` cookie.
"""

from collections.abc import Iterator
from contextlib import contextmanager

from aiohttp import web

from sitefit_protocol.errors import SetupError
from sitefit_web.signed_in import checks
from sitefit_web.signed_in.page_request import BasePageRequest
from sitefit_web.signed_in.provider_users import Identity


def leave(request: BasePageRequest) -> web.Response:
    entrance = request.place.entrance
    if entrance.provider is None:
        return request.go("/sign-in")
    if request.user:
        return request.go(checks.next_page(request))
    with _failures_audited(request):
        attempt = entrance.provider.begin(request.address)
    entrance.sign_in_attempts.put(
        f"{request.cookie}/{attempt.state}", (attempt, checks.next_page(request))
    )
    return request.go(attempt.url)


def come_back(request: BasePageRequest) -> web.Response:
    entrance = request.place.entrance
    if entrance.provider is None:
        return request.go("/sign-in")
    with _failures_audited(request):
        # Only the browser that left with this state can use it, and only once.
        key = f"{request.cookie}/{request.query.get('state', '')}"
        if not (began := entrance.sign_in_attempts.take(key)):
            raise SetupError(
                "That sign-in was not started in this browser, is over, or took too long.",
                "Start again.",
                code="unknown-state",
            )
        attempt, next_page = began
        who = attempt.finish(request.query)
    name = _admit(request, who)
    checks.audit_sign_in(request, name, method="provider", subject=who.subject)
    request.cookie = request.place.sessions.start_vouched_for(name, who.issuer, who.subject)
    return request.go(next_page)


def _admit(request: BasePageRequest, who: Identity) -> str:
    """Brings their account in line with their groups, and returns its name."""
    place, users = request.place, request.place.entrance.provider_users
    user = users.find(who)
    name = user.name if user else users.free_name(who)
    role = next((each for each in reversed(list(place.accounts.roles)) if each in who.roles), None)
    if role is None:
        if user:
            place.sessions.end_all(name)
        reason = "no-claim" if who.absent_claim else "no-group"
        checks.audit_failure(request, name, reason, f"The provider's subject: {who.subject}")
        if who.absent_claim:
            raise SetupError(
                f"The provider knows you, but did not say which groups you are in. It sent no "
                f"claim `{who.absent_claim}`.",
                "Ask IT to have it send that claim, or to check `groups_claim`. Some providers "
                "also leave it out for a user who is in no group.",
                code="forbidden",
            )
        raise SetupError(
            f"The provider knows you, but none of your groups may use this {place.name}.",
            "Ask IT to add you to one.",
            code="forbidden",
        )
    if user is None:
        users.add(request.acting_as(name), who, role)
    elif user.role != role:
        users.set_role(request.acting_as(name), who, role)
    return name


@contextmanager
def _failures_audited(request: BasePageRequest) -> Iterator[None]:
    try:
        yield
    except SetupError as error:
        checks.audit_failure(request, "", error.code or "provider-setup", error.cause)
        raise
