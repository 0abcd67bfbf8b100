"""Signing in to a local account, signing out, and choosing a password."""

from urllib.parse import urlencode

from aiohttp import web

from sitefit_protocol.errors import SetupError
from sitefit_web.signed_in import accounts, checks, sessions
from sitefit_web.signed_in.page_request import BasePageRequest
from sitefit_web.signed_in.second_factors import NO_FACTOR


def show(request: BasePageRequest) -> web.Response:
    if request.user and not request.problem:
        return request.go(checks.next_page(request))
    return request.page("sign_in", has_users=bool(request.place.accounts.all()))


def sign_in(request: BasePageRequest) -> web.Response:
    place, name = request.place, accounts.plain_name(request.form["name"])
    proof = checks.require_password(request, name, request.form.exact("password"))
    if not place.accounts.get(name).has_second_factor:
        checks.start_session(request, name, proof, NO_FACTOR)
        return request.go(checks.next_page(request))
    # A new cookie, or whoever planted the old one could go on from here. It is no session yet.
    place.sessions.end(request.cookie)
    request.cookie = sessions.new_cookie()
    place.entrance.owing_a_code.put(request.cookie, (name, proof))
    return request.go(f"/sign-in/code?{urlencode({'next': checks.next_page(request)})}")


def ask_for_code(request: BasePageRequest) -> web.Response:
    if not (owing := request.place.entrance.owing_a_code.get(request.cookie)):
        return _start_again(request)
    return request.page("code", name=owing[0])


def give_code(request: BasePageRequest) -> web.Response:
    waiting = request.place.entrance.owing_a_code
    if not (owing := waiting.get(request.cookie)):
        return _start_again(request)
    name, proof = owing
    passed = checks.require_code(request, name, request.form["code"])
    waiting.take(request.cookie)
    notice = checks.start_session(request, name, proof, passed)
    return request.go(checks.next_page(request), notice)


def sign_out(request: BasePageRequest) -> web.Response:
    assert request.user is not None
    by, everywhere = request.actor, bool(request.form["everywhere"])
    notice = "You are signed out."
    if request.user.issuer:
        notice = "You are signed out here, but not at your provider. Close the browser to leave."
    if everywhere:
        request.place.sessions.end_all(by.actor)
    request.place.sessions.end(request.cookie)
    request.user, request.cookie = None, sessions.new_cookie()
    by.note_done(f"{request.place.name}.sign-out", everywhere=everywhere)
    return request.go("/sign-in", notice)


def welcome(request: BasePageRequest) -> web.Response:
    owner = request.place.accounts.link_owner(request.parts["token"])
    return request.page(
        "welcome",
        owner=owner,
        needs_code=owner and request.place.accounts.get(owner).has_second_factor,
        shortest=accounts.SHORTEST_PASSWORD,
    )


def choose_password(request: BasePageRequest) -> web.Response:
    token = request.parts["token"]
    owner = request.place.accounts.link_owner(token)
    name, password = owner or accounts.checked_name(request.form["name"]), _new_password(request)
    accounts.check_new_password(password, name)  # before a code is spent on it
    # A link stands in for the password only.
    passed = checks.require_code(request, name, request.form["code"]) if owner else NO_FACTOR
    proof = request.place.accounts.redeem(request.acting_as(name), token, password)
    notice = checks.start_session(request, name, proof, passed)
    return request.go("/", f"Welcome. You are signed in as {name}. {notice}".strip())


def account(request: BasePageRequest) -> web.Response:
    return request.page(
        "account",
        shortest=accounts.SHORTEST_PASSWORD,
        sessions=sessions,
        codes_left=request.place.entrance.second_factors.codes_left(request.actor.actor),
    )


def change_password(request: BasePageRequest) -> web.Response:
    assert request.user is not None
    accounts.require_local(request.user)
    place, by = request.place, request.actor
    factor = place.entrance.second_factors.proof(by.actor) if request.user.has_second_factor else ""
    proof = checks.require_password(request, by.actor, request.form.exact("current"))
    proof = place.accounts.change_password(by, proof, _new_password(request))
    request.cookie = place.sessions.start(by.actor, proof, factor)
    return request.go("/account", "Your password is changed, and your other sessions are ended.")


def _start_again(request: BasePageRequest) -> web.Response:
    if request.problem:
        return show(request)
    return request.go(f"/sign-in?{urlencode({'next': checks.next_page(request), 'late': 1})}")


def _new_password(request: BasePageRequest) -> str:
    if request.form.exact("password") != request.form.exact("repeated"):
        raise SetupError("The two passwords differ.", "Type them again.")
    return request.form.exact("password")
