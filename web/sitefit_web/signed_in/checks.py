"""Asking for a password or a code, and starting a session. Each failure is audited."""

import re
from typing import Any

from sitefit_protocol.errors import SetupError
from sitefit_web.signed_in import sessions
from sitefit_web.signed_in.page_request import BasePageRequest
from sitefit_web.signed_in.second_factors import BY_RECOVERY_CODE, NO_FACTOR, SecondFactorProof


def require_password(request: BasePageRequest, name: str, password: str) -> str:
    """Returns a proof for it."""
    place = request.place
    # An unknown name may be a password typed in the wrong box, so it is not logged.
    logged = name if any(user.name == name for user in place.accounts.all()) else ""
    _count_guess(request, name, logged, "password")
    if not (proof := place.accounts.check_password(name, password)):
        audit_failure(request, logged, "wrong-password" if logged else "unknown-user")
        raise SetupError("The name or the password is wrong.", "Try again.", code="forbidden")
    place.sessions.guessed_right(name)
    return proof


def require_code(request: BasePageRequest, name: str, typed: str) -> SecondFactorProof:
    """A user who has no second factor is asked for none."""
    place = request.place
    if not place.accounts.get(name).has_second_factor:
        return NO_FACTOR
    _count_guess(request, sessions.code_guesses(name), name, "second factor")
    if not (passed := place.entrance.second_factors.spend(name, typed)):
        audit_failure(request, name, "wrong-code")
        raise SetupError(
            "That code is wrong, or was used already.",
            "Wait for the app's next code, or use a recovery code.",
            code="forbidden",
        )
    place.sessions.guessed_right(sessions.code_guesses(name))
    return passed


def start_session(
    request: BasePageRequest, name: str, proof: str, passed: SecondFactorProof
) -> str:
    """Returns anything that the user should be told."""
    audit_sign_in(request, name, method=passed.method)
    try:
        request.cookie = request.place.sessions.start(name, proof, passed.proof)
    except SetupError:
        audit_failure(request, name, "password-changed")
        raise
    if passed.method != BY_RECOVERY_CODE:
        return ""
    left = request.place.entrance.second_factors.codes_left(name)
    return f"That recovery code is spent, and you have {left} left. Your account can make more."


def audit_sign_in(request: BasePageRequest, name: str, **detail: Any) -> None:
    """Before the session starts. The old cookie ends, so that a planted one is worth nothing."""
    request.acting_as(name).note(f"{request.place.name}.sign-in", **detail)
    request.place.sessions.end(request.cookie)


def audit_failure(request: BasePageRequest, name: str, reason: str, detail: str = "") -> None:
    place = request.place
    place.audit_failure(f"{place.name}.sign-in", name, request.address, reason, detail)


def next_page(request: BasePageRequest) -> str:
    """Only ever one of this server's own."""
    wanted = request.query.get("next", "")
    return wanted if re.fullmatch(r"/[a-z][\w/?&=%+.:-]*", wanted, re.ASCII) else "/"


def _count_guess(request: BasePageRequest, counted_as: str, logged: str, what: str) -> None:
    if not request.place.sessions.may_guess(counted_as, request.address):
        audit_failure(request, logged, "throttled")
        raise SetupError(
            "There have been too many failed sign-ins.",
            f"Wait {sessions.THROTTLE_MINUTES} minutes, or ask an admin to reset your {what}.",
            code="throttled",
        )
