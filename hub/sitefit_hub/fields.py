"""Checks on the text that people type into the registry."""

from sitefit_protocol.cards import check_name
from sitefit_protocol.errors import SetupError
from sitefit_protocol.hub.consortia import LINE_CHARACTERS, TEXT_CHARACTERS


def name(typed: str) -> str:
    """Returns the name of a member or consortium. Raises SetupError if it is not a valid one."""
    try:
        check_name(typed)
    except ValueError as error:
        raise SetupError(f"That name will not do: {error}.", "Choose another.") from None
    return typed


def line(typed: str, called: str) -> str:
    """Returns one line of typed text, trimmed.

    Raises SetupError, naming the field as `called`, if it is too long or has a control character.
    """
    return _checked(typed.strip(), called, LINE_CHARACTERS, "")


def text(typed: str, called: str) -> str:
    """Like `line`, for a longer text that may have line breaks and tabs."""
    return _checked(typed.strip().replace("\r\n", "\n"), called, TEXT_CHARACTERS, "\n\t")


def _checked(typed: str, called: str, most: int, also: str) -> str:
    if len(typed) > most:
        raise SetupError(f"The {called} may have {most:,} characters.", "Shorten it.")
    if any((each < " " and each not in also) or "\ud800" <= each <= "\udfff" for each in typed):
        raise SetupError(f"The {called} has a control character.", "Type it as plain text.")
    return typed
