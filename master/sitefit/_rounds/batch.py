"""The master's part in running a plan's analyses side by side."""

import asyncio
import secrets
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from sitefit_protocol.cards import SiteCard
from sitefit_protocol.sealed.messages import Batch
from sitefit_protocol.study import StudySpec

_MOST_RUNS = 16
_MOST_RUNS_THROUGH_A_HUB = 4  # a site dials each link only once the one before is taken
_MOST_SOCKETS = 200  # macOS allows a process 256
_SOCKETS_THROUGH_A_HUB = 3


@dataclass
class _Place:
    is_screened: bool = False  # it has come to its own last wait
    is_over: bool = False


@dataclass
class Queue:
    """The analyses start in order, and none is judged before those ahead of it are screened."""

    spec: StudySpec
    names: Sequence[str]
    _id: str = field(default_factory=lambda: secrets.token_hex(16))
    _width: int = 1  # until the first openings show that every site has room
    _changed: asyncio.Event = field(default_factory=asyncio.Event)

    def __post_init__(self) -> None:
        self._places = {name: _Place() for name in self.names}
        self._planned = [name for name in self.names if name in self.spec.analyses]
        self._is_shared = len(self._planned) > 1 and _widest(self.spec.sites) > 1

    def _ahead_of(self, name: str) -> list[str]:
        return list(self.names[: self.names.index(name)])

    async def start(self, name: str) -> "Seat | None":
        """None for one that runs by itself, as every follow-up does."""
        ahead = self._ahead_of(name)

        def has_room() -> bool:
            width = self._width if name in self._planned else 1
            return sum(not self._places[each].is_over for each in ahead) < width

        while not has_room():
            await self._changed.wait()
        is_shared = self._is_shared and name in self._planned
        return Seat(self, name, Batch(self._id, len(ahead))) if is_shared else None

    async def start_again(self, name: str) -> None:
        """By itself, after a fault. Those behind it wait for that."""
        self._places[name].is_screened = False
        while not all(self._places[each].is_over for each in self._ahead_of(name)):
            await self._changed.wait()

    def end(self, name: str) -> None:
        self._places[name].is_over = True
        self._tell()

    def opened(self, *, has_large_site: bool) -> None:
        self._is_shared &= not has_large_site
        self._width = _widest(self.spec.sites) if self._is_shared else 1
        self._tell()

    async def wait_to_be_judged(self, name: str, analysis: str) -> None:
        """`analysis` is the run's own, or first an earlier one whose fit it needs."""
        awaited: Collection[str] = self._ahead_of(name)
        if analysis == name:
            self._places[name].is_screened = True
            self._tell()
        elif analysis in awaited:  # it is then a repeat, and adds nothing
            awaited = [analysis]
        places = [self._places[each] for each in awaited]
        while not all(place.is_screened or place.is_over for place in places):
            await self._changed.wait()

    def _tell(self) -> None:
        self._changed.set()
        self._changed = asyncio.Event()


class Seat:
    """One run's view of the queue."""

    def __init__(self, queue: Queue, name: str, batch: Batch) -> None:
        self.queue, self.batch, self._name = queue, batch, name
        self._analyses = iter([*(each.name for each in queue.spec.task(name).chain), name])

    async def wait(self) -> None:
        await self.queue.wait_to_be_judged(self._name, next(self._analyses, self._name))


def _widest(sites: Sequence[SiteCard]) -> int:
    relayed = sum(site.is_relayed for site in sites)
    sockets = len(sites) + relayed * (_SOCKETS_THROUGH_A_HUB - 1)
    most = _MOST_RUNS_THROUGH_A_HUB if relayed else _MOST_RUNS
    return max(min(most, _MOST_SOCKETS // sockets), 1)
