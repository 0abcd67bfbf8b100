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

from sitefit_methods.screening.row_sets import RowSets
from sitefit_protocol.refusals import Denied
from sitefit_protocol.sealed.messages import Batch
from sitefit_worker.admission.exchange import Refused
from sitefit_worker.state.releases import Release


@dataclass(eq=False)
class Waiting:
    """An analysis that has passed the rules on data, and has no verdict yet."""

    release: Release
    row_sets: RowSets
    batch: Batch | None
    fate: Literal["admitted", "refused", "lost"] = "lost"
    is_decided: asyncio.Event = field(default_factory=asyncio.Event)


class Batches:
    def __init__(self) -> None:
        self._waiting: list[Waiting] = []

    @contextmanager
    def waiting(self, analysis: Waiting) -> Iterator[None]:
        """It counts as admitted if the block ends without an error."""
        self._waiting.append(analysis)
        try:
            yield
            analysis.fate = "admitted"
        except Refused:
            analysis.fate = "refused"
            raise
        finally:
            self._waiting.remove(analysis)
            analysis.is_decided.set()

    def ahead_of(self, analysis: Waiting) -> list[Waiting]:
        """The nearest first. If it is one of them over again, only that one matters."""
        own, study = analysis.batch, analysis.release.study
        places = {
            each: each.batch.place
            for each in self._waiting
            if own and each.batch and (each.release.study, each.batch.id) == (study, own.id)
            if each.batch.place < own.place
        }
        ahead = sorted(places, key=places.__getitem__, reverse=True)
        return [each for each in ahead if each.release.id == analysis.release.id][-1:] or ahead


async def are_admitted(ahead: Sequence[Waiting]) -> bool:
    """A refusal is the same at every site. A loss need not be, so it ends this run too."""
    for each in reversed(ahead):
        await each.is_decided.wait()
        if each.fate == "lost":
            raise Denied("run-lost")
        if each.fate == "refused":
            return False
    return True
