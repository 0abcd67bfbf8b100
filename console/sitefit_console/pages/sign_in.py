"""Signing in and out, and choosing a password."""

import re

from aiohttp import web

from sitefit_console import accounts, sessions
from sitefit_console.page_request import PageRequest
from sitefit_protocol.errors import SetupError


def show(request: PageRequest) -> web.Response:
    if request.user and not request.problem:
        return request.go(_next_page(request))
    return request.page("sign_in", has_users=bool(request.console.accounts.all()))


def sign_in(request: PageRequest) -> web.Response:
    name = accounts.plain_name(request.form["name"])
    _start_session(request, name, _require_password(request, name, request.form.exact("password")))
    return request.go(_next_page(request))


def sign_out(request: PageRequest) -> web.Response:
    steward, everywhere = request.steward, bool(request.form["everywhere"])
    if everywhere:
        request.console.sessions.end_all(steward.actor)
    request.console.sessions.end(request.cookie)
    request.user, request.cookie = None, sessions.new_cookie()
    steward.note_done("console.sign-out", everywhere=everywhere)
    return request.go("/sign-in", "You are signed out.")


def welcome(request: PageRequest) -> web.Response:
    owner = request.console.accounts.link_owner(request.parts["token"])
    return request.page("welcome", owner=owner, shortest=accounts.SHORTEST_PASSWORD)


def choose_password(request: PageRequest) -> web.Response:
    token = request.parts["token"]
    name = request.console.accounts.link_owner(token) or accounts.checked_name(request.form["name"])
    proof = request.console.accounts.redeem(request.acting_as(name), token, _new_password(request))
    _start_session(request, name, proof)
    return request.go("/", f"Welcome. You are signed in as {name}.")


def account(request: PageRequest) -> web.Response:
    return request.page("account", shortest=accounts.SHORTEST_PASSWORD, sessions=sessions)


def change_password(request: PageRequest) -> web.Response:
    steward = request.steward
    proof = _require_password(request, steward.actor, request.form.exact("current"))
    proof = request.console.accounts.change_password(steward, proof, _new_password(request))
    request.cookie = request.console.sessions.start(steward.actor, proof)
    return request.go("/account", "Your password is changed, and your other sessions are ended.")


def _require_password(request: PageRequest, name: str, password: str) -> str:
    console = request.console
    # An unknown name may be a password typed in the wrong box, so it is not logged.
    logged = name if any(user.name == name for user in console.accounts.all()) else ""
    if not console.sessions.may_guess(name, request.address):
        console.audit_failure("console.sign-in", logged, request.address, "throttled")
        raise SetupError(
            "There have been too many failed sign-ins.",
            f"Wait {sessions.THROTTLE_MINUTES} minutes, or ask an admin to reset your password.",
            code="throttled",
        )
    if not (proof := console.accounts.check_password(name, password)):
        reason = "wrong-password" if logged else "unknown-user"
        console.audit_failure("console.sign-in", logged, request.address, reason)
        raise SetupError("The name or the password is wrong.", "Try again.", code="forbidden")
    console.sessions.guessed_right(name)
    return proof


def _start_session(request: PageRequest, name: str, proof: str) -> None:
    """Audited first, and under a new cookie, so that one planted beforehand is worth nothing."""
    request.acting_as(name).note("console.sign-in")
    request.console.sessions.end(request.cookie)
    try:
        request.cookie = request.console.sessions.start(name, proof)
    except SetupError:
        request.console.audit_failure("console.sign-in", name, request.address, "password-changed")
        raise


def _new_password(request: PageRequest) -> str:
    if request.form.exact("password") != request.form.exact("repeated"):
        raise SetupError("The two passwords differ.", "Type them again.")
    return request.form.exact("password")


def _next_page(request: PageRequest) -> str:
    """Only ever one of this console's own."""
    wanted = request.query.get("next", "")
    return wanted if re.fullmatch(r"/[a-z][\w/?&=%+.:-]*", wanted, re.ASCII) else "/"
