"""Signing in and out, and choosing a password."""

import re

from aiohttp import web

from sitefit_protocol.errors import SetupError
from sitefit_web.signed_in import accounts, sessions
from sitefit_web.signed_in.visit import Visit


def show(request: Visit) -> web.Response:
    if request.user and not request.problem:
        return request.go(_next_page(request))
    return request.page("sign_in", has_users=bool(request.place.accounts.all()))


def sign_in(request: Visit) -> web.Response:
    name = accounts.plain_name(request.form["name"])
    _start_session(request, name, _require_password(request, name, request.form.exact("password")))
    return request.go(_next_page(request))


def sign_out(request: Visit) -> web.Response:
    by, everywhere = request.actor, bool(request.form["everywhere"])
    if everywhere:
        request.place.sessions.end_all(by.actor)
    request.place.sessions.end(request.cookie)
    request.user, request.cookie = None, sessions.new_cookie()
    by.note_done(f"{request.place.name}.sign-out", everywhere=everywhere)
    return request.go("/sign-in", "You are signed out.")


def welcome(request: Visit) -> web.Response:
    owner = request.place.accounts.link_owner(request.parts["token"])
    return request.page("welcome", owner=owner, shortest=accounts.SHORTEST_PASSWORD)


def choose_password(request: Visit) -> web.Response:
    token = request.parts["token"]
    name = request.place.accounts.link_owner(token) or accounts.checked_name(request.form["name"])
    proof = request.place.accounts.redeem(request.acting_as(name), token, _new_password(request))
    _start_session(request, name, proof)
    return request.go("/", f"Welcome. You are signed in as {name}.")


def account(request: Visit) -> web.Response:
    return request.page("account", shortest=accounts.SHORTEST_PASSWORD, sessions=sessions)


def change_password(request: Visit) -> web.Response:
    by = request.actor
    proof = _require_password(request, by.actor, request.form.exact("current"))
    proof = request.place.accounts.change_password(by, proof, _new_password(request))
    request.cookie = request.place.sessions.start(by.actor, proof)
    return request.go("/account", "Your password is changed, and your other sessions are ended.")


def _require_password(request: Visit, name: str, password: str) -> str:
    place = request.place
    # An unknown name may be a password typed in the wrong box, so it is not logged.
    logged = name if any(user.name == name for user in place.accounts.all()) else ""
    if not place.sessions.may_guess(name, request.address):
        place.audit_failure(f"{request.place.name}.sign-in", logged, request.address, "throttled")
        raise SetupError(
            "There have been too many failed sign-ins.",
            f"Wait {sessions.THROTTLE_MINUTES} minutes, or ask an admin to reset your password.",
            code="throttled",
        )
    if not (proof := place.accounts.check_password(name, password)):
        reason = "wrong-password" if logged else "unknown-user"
        place.audit_failure(f"{request.place.name}.sign-in", logged, request.address, reason)
        raise SetupError("The name or the password is wrong.", "Try again.", code="forbidden")
    place.sessions.guessed_right(name)
    return proof


def _start_session(request: Visit, name: str, proof: str) -> None:
    """Audited first, and under a new cookie, so that one planted beforehand is worth nothing."""
    request.acting_as(name).note(f"{request.place.name}.sign-in")
    request.place.sessions.end(request.cookie)
    try:
        request.cookie = request.place.sessions.start(name, proof)
    except SetupError:
        request.place.audit_failure(
            f"{request.place.name}.sign-in", name, request.address, "password-changed"
        )
        raise


def _new_password(request: Visit) -> str:
    if request.form.exact("password") != request.form.exact("repeated"):
        raise SetupError("The two passwords differ.", "Type them again.")
    return request.form.exact("password")


def _next_page(request: Visit) -> str:
    """Only ever one of this server's own."""
    wanted = request.query.get("next", "")
    return wanted if re.fullmatch(r"/[a-z][\w/?&=%+.:-]*", wanted, re.ASCII) else "/"
