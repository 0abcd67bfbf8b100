"""The records that a site stores of each result, and of the rows that it rested on."""

from collections.abc import Sequence

import msgspec

from sitefit_policies.boundaries import UsedBoundary
from sitefit_policies.withheld import NOTHING_WITHHELD, Withheld
from sitefit_protocol.encoding import Record, Versioned, canonical, sha256


class Population(Record, frozen=True, kw_only=True):
    """Which rows a snapshot has, without their values."""

    id: str
    source: str
    edition: str  # of a file: it changes whenever the file does
    data: str  # equal for two that were read from the same state of a source
    rows: int
    patient_count: int
    keys: bytes  # uint64 for each row: a hash of its record id, or else of all its values
    has_ids: bool
    patients: bytes | None  # int32 for each row, if a patient may have several
    origins: dict[str, str]  # for each variable, the source's column that it is read from
    digests: dict[str, str]  # of each variable's column
    identifiers: tuple[str, ...]


class SparseTable(Record, frozen=True):
    """The table of a model's covariates, if its result is nothing but sums over those cells."""

    label: str
    covariates: tuple[str, ...]
    equations: int
    cells: int  # that have any patient
    has_small_cell: bool


class Release(Versioned, frozen=True, kw_only=True):
    """An analysis that has passed its screening."""

    version: int = (
        2  # format 1 lacks the fields that have defaults, and its row sets have no totals
    )
    id: str  # the same at every site that judged it together, and for every run on the same rows
    is_out: bool  # or it has only been checked, and binds nothing but its own plan
    study: str
    master: str
    analysis: str  # its name in the study
    at: float
    data: str  # of all its sites' populations
    population: str
    source: str
    edition: str
    extract: str  # in the ledger, which has its sketch
    origins: dict[str, str]  # of the variables that it sums
    sites: tuple[str, ...]
    # The sites whose rows would not pass by themselves.
    sites_needing_others: tuple[str, ...] = msgspec.field(name="fragile")
    table: SparseTable | None
    # Of such a table, or of a follow-up: what its result may tell of counts, and of which.
    equations: int
    crosses: dict[str, str]  # the variables' origins
    reads: dict[str, str] = msgspec.field(default_factory=dict)  # like `origins`, with its filters'
    title: str = ""  # by which a refusal names it to the same investigator
    lineage: str = ""  # the id of the first version of its plan
    is_single_study: bool = False
    withheld: Withheld = NOTHING_WITHHELD
    key: str = ""  # of the analysis's definition
    is_final: bool = False  # it was asked for as the final run of a plan with `reruns`
    # Of its conditions and times, by the source's column. A time that is worked out from a column,
    # such as `days / 365`, goes by its own words.
    boundaries: dict[str, tuple[UsedBoundary, ...]] = msgspec.field(default_factory=dict)


def earlier_boundaries(
    releases: Sequence[Release], key: str, population: Population
) -> dict[str, tuple[UsedBoundary, ...]]:
    """For the follow-up with that key, by variable. `releases` are newest first.

    If it has been answered on these rows already, it is judged as it was then.
    """
    is_same = [(each.key, each.population) == (key, population.id) for each in releases]
    before = releases[is_same.index(True) + 1 :] if any(is_same) else releases
    variables = {origin.casefold(): name for name, origin in population.origins.items()}
    found: dict[str, dict[UsedBoundary, None]] = {}
    for release in before:
        for column, used in release.boundaries.items():
            found.setdefault(variables.get(column, column), {}).update(dict.fromkeys(used))
    return {name: tuple(used) for name, used in found.items()}


def data_of_sites(populations_data: Sequence[str]) -> str:
    """A result's `data`, from the `data` of the populations that were judged together."""
    return sha256(canonical(populations_data))[:32]
