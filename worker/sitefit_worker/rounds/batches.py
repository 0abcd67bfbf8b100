"""Analyses that a master runs side by side, and that must still be judged one after another.

Each is judged as if those ahead of it in the batch had been admitted. It then waits to see whether
they are, and is judged again if not. So the rounds are shared, and the verdicts are those of taking
the analyses in turn.
"""

import asyncio
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Literal

from sitefit_policies.history.earlier import ScreenedAnalysis
from sitefit_policies.judge import Refused
from sitefit_protocol.refusals import Denied
from sitefit_protocol.sealed.messages import Batch


@dataclass(eq=False)
class AwaitingVerdict:
    """An analysis that has passed the rules on its own rows, and has no verdict yet."""

    analysis: ScreenedAnalysis
    batch: Batch | None
    fate: Literal["admitted", "refused", "lost"] = "lost"
    has_withheld_totals: bool = False  # which those behind it assumed that it would release
    is_decided: asyncio.Event = field(default_factory=asyncio.Event)


class Batches:
    def __init__(self) -> None:
        self._waiting: list[AwaitingVerdict] = []

    @contextmanager
    def waiting(self, waiting: AwaitingVerdict) -> Iterator[None]:
        """It counts as admitted if the block ends without an error."""
        self._waiting.append(waiting)
        try:
            yield
            waiting.fate = "admitted"
        except Refused:
            waiting.fate = "refused"
            raise
        finally:
            self._waiting.remove(waiting)
            waiting.is_decided.set()

    def ahead_of(self, waiting: AwaitingVerdict) -> list[AwaitingVerdict]:
        """The nearest first. If it is one of them over again, only that one matters."""
        own, study = waiting.batch, waiting.analysis.release.study
        places = {
            each: each.batch.place
            for each in self._waiting
            if own
            and each.batch
            and (each.analysis.release.study, each.batch.id) == (study, own.id)
            if each.batch.place < own.place
        }
        ahead = sorted(places, key=places.__getitem__, reverse=True)
        return [each for each in ahead if each.analysis.release.id == waiting.analysis.release.id][
            -1:
        ] or ahead


async def are_admitted(ahead: Sequence[AwaitingVerdict]) -> bool:
    """Whether all were admitted just as was assumed.

    A refusal is the same at every site. A lost run need not be, so it ends this run too.
    """
    for each in reversed(ahead):
        await each.is_decided.wait()
        if each.fate == "lost":
            raise Denied("run-lost")
        if each.fate == "refused" or each.has_withheld_totals:
            return False
    return True
