"""How a screening adds numbers up: over all sites, or over this one alone."""

from abc import ABC, abstractmethod
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from sitefit_methods.interface import Floats
from sitefit_protocol.sealed.messages import Objection

NOTHING: Floats = np.zeros(0)


class Refused(Exception):
    """Some site has objected. `site` is the first that did."""

    def __init__(self, objections: Iterable[Objection], site: str = "") -> None:
        super().__init__()
        self.objections = tuple(objections)
        self.site = site


class Heard(NamedTuple):
    totals: Floats
    notes: dict[str, bytes]  # by site id


class Exchange(ABC):
    def __init__(self) -> None:
        self._objections: list[Objection] = []

    @property
    def is_objecting(self) -> bool:
        return bool(self._objections)

    def object(self, objections: Iterable[Objection]) -> None:
        """They go out with the next round, in place of this site's share."""
        self._objections += objections

    @abstractmethod
    async def add_up(self, step: str, values: Floats = NOTHING, note: bytes = b"") -> Heard:
        """Raises Refused if any site has objected."""


class Reworded(Exchange):
    """Whatever this site objects to here, the investigator is told `instead`, if anything."""

    def __init__(self, inner: Exchange, instead: Iterable[Objection]) -> None:
        super().__init__()
        self._inner, self._instead = inner, list(instead)

    @property
    def is_objecting(self) -> bool:
        return self._inner.is_objecting

    def object(self, objections: Iterable[Objection]) -> None:
        for each in objections:
            self._inner.object([each] if each.rule == "budget" else self._instead)

    async def add_up(self, step: str, values: Floats = NOTHING, note: bytes = b"") -> Heard:
        return await self._inner.add_up(step, values, note)


class Alone(Exchange):
    def __init__(self, site_id: str) -> None:
        super().__init__()
        self._site_id = site_id

    async def add_up(self, step: str, values: Floats = NOTHING, note: bytes = b"") -> Heard:
        if self._objections:
            raise Refused(self._objections)
        return Heard(values, {self._site_id: note})
