"""Makes the record of which rows a snapshot has, by which later snapshots are matched to it."""

from collections.abc import Sequence

import numpy as np

from sitefit_methods import algebra
from sitefit_methods.declaring import patients_of
from sitefit_methods.interface import Table
from sitefit_policies.history.releases import Population
from sitefit_policies.history.sketches import buckets, sketches
from sitefit_protocol.errors import DataError
from sitefit_protocol.facts import Need
from sitefit_sources.interface import Extract
from sitefit_worker.pipe import raw
from sitefit_worker.vault import Vault


def origins_of(extract: Extract) -> dict[str, str]:
    """Returns the source's column for each variable, in lower case so that two can be compared."""
    return {name: origin.casefold() for name, origin in extract.origins.items()}


def population_of(
    vault: Vault, snapshot: str, source: str, extract: Extract, needs: Sequence[Need], patient: str
) -> Population:
    """Returns the record of an extract's rows, which holds only keyed hashes of them.

    A row is known by its id, or by its values if the source has no ids. `patient` names the
    variable that says which rows are one patient's, or is "". Raises DataError if that variable
    cannot be used.
    """
    origins, keys = origins_of(extract), extract.row_ids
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
    """Returns what the source gave when the snapshot was made, for the columns in `table`."""
    return Extract(
        rows=table.rows,
        columns=table.columns,
        origins={name: population.origins[name] for name in table.columns},
        row_ids=np.frombuffer(population.keys, np.uint64) if population.has_ids else None,
        edition=population.edition,
        identifiers=tuple(name for name in population.identifiers if name in table.columns),
        notes=notes,
    )
