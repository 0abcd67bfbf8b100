"""Which rows of two snapshots are the same patients."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from sitefit_methods import algebra
from sitefit_methods.formula.frame import Indices
from sitefit_methods.interface import Table
from sitefit_methods.screening.rows import patients_of
from sitefit_protocol.errors import DataError
from sitefit_protocol.facts import Need
from sitefit_sources.interface import Extract
from sitefit_worker.differencing import buckets, sketches
from sitefit_worker.differencing.buckets import Hashes
from sitefit_worker.pipe import raw
from sitefit_worker.state.releases import Population
from sitefit_worker.vault import Vault


def population_of(
    vault: Vault, snapshot: str, source: str, extract: Extract, needs: Sequence[Need], patient: str
) -> Population:
    origins, keys = sketches.origins_of(extract), extract.row_ids
    if keys is None:
        keys, salt = np.zeros(extract.rows, dtype=np.uint64), vault.digest(b"rows")
        for need in (each for each in needs if each.kind != "group"):
            values = sketches.comparable(need, extract.columns[need.name])
            keys += buckets.hashed(values, salt + origins[need.name])
    try:
        patients = patients_of(Table(extract.rows, extract.columns), patient)
    except DataError as error:
        extract.places.locate(error)
        raise
    digests = {name: vault.digest(raw(column)) for name, column in extract.columns.items()}
    state = [extract.edition] if extract.edition else sorted(digests.values())
    names = (snapshot, source, extract.edition, *origins.values())
    return Population(
        id=vault.digest(*map(str.encode, names), raw(keys)),
        source=source,
        edition=extract.edition,
        data=vault.digest(*map(str.encode, state)),
        rows=extract.rows,
        keys=keys.tobytes(),
        patient_count=extract.rows if patients is None else len(algebra.distinct(patients)),
        has_ids=extract.row_ids is not None,
        patients=None if patients is None else patients.astype("<i4").tobytes(),
        origins=extract.origins,
        digests=digests,
        identifiers=extract.identifiers,
    )


def as_extract(population: Population, table: Table, notes: tuple[str, ...] = ()) -> Extract:
    """What the source gave when the snapshot was made, as far as `table` has its columns."""
    return Extract(
        rows=table.rows,
        columns=table.columns,
        origins={name: population.origins[name] for name in table.columns},
        row_ids=np.frombuffer(population.keys, np.uint64) if population.has_ids else None,
        edition=population.edition,
        identifiers=tuple(name for name in population.identifiers if name in table.columns),
        notes=notes,
    )


class Linked:
    """All rows of several populations in one list. The first population's come first."""

    def __init__(self, current: Population, others: Sequence[Population]) -> None:
        self.size = current.rows
        self._in_order = np.arange(current.rows)
        self.places: dict[str, Indices] = {current.id: self._in_order}
        distinct = {each.id: each for each in others}.values()
        self.places |= {e.id: self.places[current.id] for e in distinct if _is_aligned(e, current)}
        if moved := [each for each in distinct if each.id not in self.places]:
            keys = np.concatenate([*map(_keys, [current, *moved])])
            _, first, codes = np.unique(keys, return_index=True, return_inverse=True)
            places = np.argsort(np.argsort(first))[codes]
            parts = np.split(places, np.cumsum([each.rows for each in (current, *moved)])[:-1])
            self.places |= {each.id: part for each, part in zip(moved, parts[1:], strict=True)}
            self.size = len(first)

        # A row belongs to the patient that the latest population which has it says.
        self.patients: Indices | None = None
        if with_patients := [each for each in (current, *distinct) if each.patients is not None]:
            self.patients = np.arange(self.size)
            for number, each in reversed(list(enumerate(with_patients, start=1))):
                own = np.frombuffer(each.patients or b"", "<i4").astype(np.intp)
                self.patients[self.places[each.id]] = number * self.size + own
            self.patients = np.unique(self.patients, return_inverse=True)[1]

    def classes_in(self, population: Population, classes: NDArray[np.int32]) -> NDArray[np.int32]:
        """For all the rows, their class in one population plus one; or 0 where it lacks them."""
        places = self.places[population.id]
        if places is self._in_order and len(places) == self.size:
            return classes + 1
        found = np.zeros(self.size, dtype=np.int32)
        found[places] = classes + 1
        return found


def _is_aligned(one: Population, other: Population) -> bool:
    """Whether the two have the same rows in the same order."""
    shared = one.digests.keys() & other.digests.keys()
    is_alike = bool(shared) and all(one.digests[name] == other.digests[name] for name in shared)
    return one.rows == other.rows and (one.data == other.data or is_alike)


def _keys(population: Population) -> Hashes:
    """Rows with one id, or with equal values, are told apart by their order."""
    keys = np.frombuffer(population.keys, np.uint64)
    order = np.argsort(keys, kind="stable")
    repeats = np.empty(len(keys), dtype=np.uint64)
    repeats[order] = np.arange(len(keys)) - np.searchsorted(keys[order], keys[order])
    # Two sources may both number their records from 1.
    source = buckets.text_hash(population.source if population.has_ids else "")
    return buckets.mix(buckets.mix(keys ^ source) + repeats)
