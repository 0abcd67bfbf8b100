"""Signing in and out, and choosing a password."""

import re

from aiohttp import web

from sitefit_gateway.console import accounts, sessions
from sitefit_gateway.console.web.visit import Visit
from sitefit_protocol.errors import SetupError


def show(visit: Visit) -> web.Response:
    if visit.user and not visit.problem:
        return visit.go(_next_page(visit))
    return visit.page("sign_in", has_users=bool(visit.site.accounts.all()))


def sign_in(visit: Visit) -> web.Response:
    name = accounts.plain_name(visit.form["name"])
    _start_session(visit, name, _require_password(visit, name, visit.form.exact("password")))
    return visit.go(_next_page(visit))


def sign_out(visit: Visit) -> web.Response:
    steward, everywhere = visit.steward, bool(visit.form["everywhere"])
    if everywhere:
        visit.site.sessions.end_all(steward.actor)
    visit.site.sessions.end(visit.cookie)
    visit.user, visit.cookie = None, sessions.new_cookie()
    steward.note_done("console.sign-out", everywhere=everywhere)
    return visit.go("/sign-in", "You are signed out.")


def welcome(visit: Visit) -> web.Response:
    owner = visit.site.accounts.link_owner(visit.parts["token"])
    return visit.page("welcome", owner=owner, shortest=accounts.SHORTEST_PASSWORD)


def choose_password(visit: Visit) -> web.Response:
    token = visit.parts["token"]
    name = visit.site.accounts.link_owner(token) or accounts.checked_name(visit.form["name"])
    proof = visit.site.accounts.redeem(visit.acting_as(name), token, _new_password(visit))
    _start_session(visit, name, proof)
    return visit.go("/", f"Welcome. You are signed in as {name}.")


def account(visit: Visit) -> web.Response:
    return visit.page("account", shortest=accounts.SHORTEST_PASSWORD, sessions=sessions)


def change_password(visit: Visit) -> web.Response:
    steward = visit.steward
    proof = _require_password(visit, steward.actor, visit.form.exact("current"))
    proof = visit.site.accounts.change_password(steward, proof, _new_password(visit))
    visit.cookie = visit.site.sessions.start(steward.actor, proof)
    return visit.go("/account", "Your password is changed, and your other sessions are ended.")


def _require_password(visit: Visit, name: str, password: str) -> str:
    site = visit.site
    # An unknown name may be a password typed in the wrong box, so it is not logged.
    logged = name if any(user.name == name for user in site.accounts.all()) else ""
    if not site.sessions.may_guess(name, visit.address):
        site.audit_failure("console.sign-in", logged, visit.address, "throttled")
        raise SetupError(
            "There have been too many failed sign-ins.",
            f"Wait {sessions.THROTTLE_MINUTES} minutes, or ask an admin to reset your password.",
            code="throttled",
        )
    if not (proof := site.accounts.check_password(name, password)):
        reason = "wrong-password" if logged else "unknown-user"
        site.audit_failure("console.sign-in", logged, visit.address, reason)
        raise SetupError("The name or the password is wrong.", "Try again.", code="forbidden")
    site.sessions.guessed_right(name)
    return proof


def _start_session(visit: Visit, name: str, proof: str) -> None:
    """Audited first, and under a new cookie, so that one planted beforehand is worth nothing."""
    visit.acting_as(name).note("console.sign-in")
    visit.site.sessions.end(visit.cookie)
    try:
        visit.cookie = visit.site.sessions.start(name, proof)
    except SetupError:
        visit.site.audit_failure("console.sign-in", name, visit.address, "password-changed")
        raise


def _new_password(visit: Visit) -> str:
    if visit.form.exact("password") != visit.form.exact("repeated"):
        raise SetupError("The two passwords differ.", "Type them again.")
    return visit.form.exact("password")


def _next_page(visit: Visit) -> str:
    """Only ever one of this console's own."""
    wanted = visit.query.get("next", "")
    return wanted if re.fullmatch(r"/[a-z][\w/?&=%+.:-]*", wanted, re.ASCII) else "/"
