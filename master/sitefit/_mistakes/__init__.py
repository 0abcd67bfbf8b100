"""Finds all the mistakes of a study, so that its author can correct them in one go.

The checks of a study stop at the first mistake, which is all that a site needs. When they have
failed on the investigator's machine, this package gives the same checks one piece of the study at a
time. It holds no rule of its own, so it cannot disagree with them about what a mistake is.

structure   the keys of the head, of each variable and of each analysis
meaning     an analysis's method, condition, formula and options

A piece that depends on a mistaken one is not judged, since its error would mislead. For example,
`stage == "II"` is not judged while the levels of `stage` are wrong.
"""

from collections.abc import Collection, Iterator
from contextlib import contextmanager
from typing import Any

from sitefit._mistakes import meaning
from sitefit._mistakes.structure import Salvaged
from sitefit_protocol.errors import StudyError, all_together


@contextmanager
def reporting_every_mistake(content: dict[str, Any]) -> Iterator[None]:
    """Around the checks of the study that `content` defines. Their error gains the others."""
    try:
        yield
    except StudyError as first:
        raise all_together(mistakes_of(content) or [first]) from None


def mistakes_of(
    content: dict[str, Any], unknown_variables: Collection[str] = ()
) -> list[StudyError]:
    """The caller has already found fault with the `unknown_variables`, so no use is judged."""
    if content.get("version", 1) not in (1, 2, 3):  # another format may have other keys
        return []
    salvaged = Salvaged(content)
    salvaged.unknown_variables.update(unknown_variables)
    found = [*salvaged.mistakes, *meaning.mistakes_of(salvaged)]
    return list({str(each): each for each in found}.values())
