"""Reads a study's [options] into a method's own typed record."""

from typing import Annotated, TypeVar

import msgspec

from sitefit_methods.r_options import in_own_words
from sitefit_protocol.encoding import Record
from sitefit_protocol.errors import StudyError
from sitefit_protocol.study import Task

Iterations = Annotated[int, msgspec.Meta(ge=1, le=200)]
_Options = TypeVar("_Options", bound=Record)


def read_options(task: Task, kind: type[_Options]) -> _Options:
    options = in_own_words(task.options)
    if "link" in options.keys() - task.options.keys() - set(kind.__struct_fields__):
        raise StudyError(
            f"The method {task.method} has no {options['link']} link.",
            "Give the family alone, or use the method glm.",
        )
    try:
        return msgspec.convert(options, kind)
    except (msgspec.ValidationError, UnicodeError) as error:
        detail = str(error).replace("`$.", "`")
        known = ", ".join(map(_describe, msgspec.inspect.type_info(kind).fields))  # type: ignore[attr-defined]
        raise StudyError(
            f"The options of {task.method} are not valid: {detail}.",
            f"Its options are: {known or 'none'}.",
        ) from None


def _describe(field: msgspec.inspect.Field) -> str:
    if isinstance(field.type, msgspec.inspect.LiteralType):
        return f"{field.name} ({' or '.join(map(str, field.type.values))})"
    return field.name


def prediction_kind(kind: str | None, *known: str) -> str:
    """The first that is known is the default."""
    if kind is not None and kind not in known:
        raise StudyError(f"There is no prediction of kind {kind!r}.", f"Use {' or '.join(known)}.")
    return kind or known[0]


def require_plan(task: Task, what: str) -> None:
    """For what only a plan's screening and sealed rounds can protect."""
    if task.is_single:
        raise StudyError(
            f"{what} needs a plan, and this is a single study.",
            "Make it one of the [analyses.NAME] of a file with version = 2.",
        )


def require_pooled(task: Task, what: str, why: str) -> None:
    if not task.is_pooled:
        raise StudyError(
            f"{what} needs a pooled plan, since {why}.", 'Use a plan with disclosure = "pooled".'
        )
