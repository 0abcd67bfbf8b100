"""The pages at which a user sets up and looks after their own second factor.

Each change needs the password, and the present factor if there is one. A session is not enough.
"""

import segno
from aiohttp import web
from markupsafe import Markup

from sitefit_protocol.errors import SetupError
from sitefit_web.signed_in import checks, totp
from sitefit_web.signed_in.accounts import User, require_local
from sitefit_web.signed_in.page_request import BasePageRequest
from sitefit_web.signed_in.second_factors import SecondFactorProof
from sitefit_web.signed_in.sessions import factor_proof

_PICTURE_PIXELS = 280  # at most, so that a narrow screen cuts none of it off


def show(request: BasePageRequest) -> web.Response:
    user, entrance = _local_user(request), request.place.entrance
    key = entrance.new_keys.get(request.cookie) or totp.new_key()
    entrance.new_keys.put(request.cookie, key)
    picture = segno.make_qr(totp.app_link(key, user.name, entrance.title), error="m")
    scale = int(_PICTURE_PIXELS // picture.symbol_size()[0])
    # Dark on light in either colour scheme, since not every app reads the reverse.
    drawing = picture.svg_inline(scale=scale, dark="#000", light="#fff")
    return request.page(
        "enrol",
        key=" ".join(key[start : start + 4] for start in range(0, len(key), 4)),
        picture=Markup(drawing),  # noqa: S704 (only paths: the link's text is not in it)
    )


def enrol(request: BasePageRequest) -> web.Response:
    user, entrance = _local_user(request), request.place.entrance
    if not (key := entrance.new_keys.get(request.cookie)):
        raise SetupError("That key waited too long.", "Remove it from the app, and add this one.")
    if (step := totp.step_of(key, request.form["new_code"])) is None:
        raise SetupError(
            "That is not the code for this key.",
            "Type the six digits that the app shows now. If it repeats, check the phone's clock.",
        )
    proof, passed = _confirmed(request, user)
    codes = entrance.second_factors.enrol(request.actor, proof, passed, key, step)
    entrance.new_keys.take(request.cookie)
    request.cookie = request.place.sessions.start(user.name, proof, factor_proof(key))
    page = request.page("recovery_codes", codes=codes, is_new_factor=True)
    return request.show_once("/account", page)


def renew_codes(request: BasePageRequest) -> web.Response:
    proof, passed = _confirmed(request, _enrolled_user(request))
    codes = request.place.entrance.second_factors.renew_codes(request.actor, proof, passed)
    page = request.page("recovery_codes", codes=codes, is_new_factor=False)
    return request.show_once("/account", page)


def turn_off(request: BasePageRequest) -> web.Response:
    place, user = request.place, _enrolled_user(request)
    if place.entrance.requires_second_factor:
        raise SetupError(
            f"This {place.name} requires a second factor.",
            "You can move yours to another phone.",
            code="forbidden",
        )
    proof, passed = _confirmed(request, user)
    place.entrance.second_factors.turn_off(request.actor, proof, passed)
    request.cookie = place.sessions.start(user.name, proof)
    return request.go("/account", "Your second factor is off, and your other sessions are ended.")


def _confirmed(request: BasePageRequest, user: User) -> tuple[str, SecondFactorProof]:
    proof = checks.require_password(request, user.name, request.form.exact("current"))
    return proof, checks.require_code(request, user.name, request.form["code"])


def _local_user(request: BasePageRequest) -> User:
    assert request.user is not None
    require_local(request.user)
    return request.user


def _enrolled_user(request: BasePageRequest) -> User:
    if not (user := _local_user(request)).has_second_factor:
        raise SetupError("You have no second factor.", "Set one up first.")
    return user
