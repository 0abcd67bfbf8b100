"""Counting patients in a catalogue."""

from collections.abc import Collection, Sequence
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any, Self

import msgspec

from sitefit._blocking import wait_for
from sitefit._link import links_to
from sitefit._master import Master
from sitefit._rounds.attempt import check_timeout, run_until_done
from sitefit._rounds.plan import conclude_count
from sitefit._standing import require_own
from sitefit._study import Study, require_catalogue
from sitefit_methods import feasibility
from sitefit_protocol.counts import SMALLEST_SHOWN, CountAnswer, CountRequest
from sitefit_protocol.encoding import printable
from sitefit_protocol.errors import ProtocolError, SetupError
from sitefit_protocol.limits import ROUND_SECONDS
from sitefit_protocol.text import aligned


@dataclass(frozen=True, repr=False)
class Count:
    """A rough count of a catalogue's patients. `count` gives you one.

    Every number has noise of its own, and is rounded to tens. So the sites' counts need not add up
    to the total. None stands for a number that came out under 20, which may well be 0.

    Attributes:
        where: The filter.
        patients: How many patients meet it, at all the sites together.
        missing: For each variable that was asked about, how many of them lack a value.
        sites: For each site whose own count is shown, its "patients" and its "missing".
        margin: About 95 in 100 totals are within this many patients of the true number.
        counts_left: How many more counts this month's quota allows, at the site that has fewest.
    """

    where: str
    patients: int | None
    missing: dict[str, int | None]
    sites: dict[str, dict[str, Any]]
    margin: int
    counts_left: int

    def to_dict(self) -> dict[str, Any]:
        """The attributes, as `sitefit count --json` prints them."""
        return asdict(self)

    def summary(self) -> str:
        """The counts as a table, with a note on their noise."""
        heading = ["", "patients", *(f"missing {name}" for name in self.missing)]
        columns = [heading, *([name, *cells] for name, cells in self._by_site)]
        title = f"Patients for whom {self.where}" if self.where.strip() else "All patients"
        table = aligned(zip(*columns, strict=True))
        return f"{printable(title)}\n\n{table}\n\n{self._note}"

    def __repr__(self) -> str:
        return self.summary()

    @property
    def _by_site(self) -> list[tuple[str, list[str]]]:
        """The total and then each site, with its patients and its missing values as text."""
        total: dict[str, Any] = {"patients": self.patients, "missing": self.missing}
        return [
            (name, [*map(_as_text, [own["patients"], *own["missing"].values()])])
            for name, own in [("All sites", total), *self.sites.items()]
        ]

    @property
    def _note(self) -> str:
        return (
            "Each number has noise, and is rounded to tens. A total is usually within "
            f"{self.margin} of the true number. Counts left this month: {self.counts_left:,}."
        )

    @classmethod
    def _of(cls, answer: CountAnswer) -> Self:
        values = msgspec.to_builtins(answer)
        return cls(**values.pop("total"), **values)


def count(
    catalogue: Study,
    where: str = "",
    *,
    missing: bool | Collection[str] = False,
    timeout: float = ROUND_SECONDS,
) -> Count:
    """Count roughly how many patients of an approved catalogue meet a filter.

    The patients cost one count of the month's quota, and so do each variable's missing values.
    Asking again gives the same answer and costs nothing, until a site's rows change.

    Args:
        catalogue: A plan of version 3 with variables and no analyses, which its sites approved.
        where: Conditions joined by &, such as 'age >= 65 & sex == "F"'. Each is about one variable,
            and compares it with a level or with a number of up to two significant digits, or is
            `is.na(x)`. By default all the patients of the catalogue's cohort count.
        missing: The names of the variables whose missing values to count too, or True for all.
        timeout: The seconds that a site may take over one round.

    Raises:
        StudyError: If this is no catalogue, or the filter is not one that a catalogue takes.
        SiteRefused: If a site has not approved the catalogue, or its quota is used up.
        SiteUnavailable: If a site cannot be reached or trusted, or fails while working.
        SetupError: If there is no key in SITEFIT_HOME, or the catalogue is another master's.

    Example:
        >>> count(Study.load("catalogue.toml"), "age >= 65", missing=["bmi"]).patients
        340
    """
    request = checked_request(catalogue, where, missing)
    return wait_for(count_at_sites(catalogue, Master.load(), request, timeout))


def checked_request(catalogue: Study, where: str, missing: bool | Collection[str]) -> CountRequest:
    """Returns the request for a count. Raises StudyError or SetupError for a mistake in it.

    A site answers a wrong filter only with a code, so the mistake is put in words here.
    """
    require_catalogue(catalogue)
    names: Sequence[str]
    if isinstance(missing, bool):
        names = feasibility.countable(catalogue._spec) * missing
    elif isinstance(missing, Collection) and all(isinstance(each, str) for each in missing):
        names = [missing] if isinstance(missing, str) else list(missing)
    else:
        raise SetupError("`missing` is not a list of names.", 'Pass one, such as ["bmi"], or True.')
    if not isinstance(where, str):
        raise SetupError("The filter is not text.", 'Pass one such as "age >= 65".')
    request = CountRequest(where=where, missing=tuple(dict.fromkeys(names)))
    feasibility.meanings_of(catalogue._spec, request)
    return request


async def count_at_sites(
    catalogue: Study, master: Master, request: CountRequest, timeout: float = ROUND_SECONDS
) -> Count:
    """Runs one count as `master`, and returns it. It raises as `count` does."""
    require_own(catalogue, master)
    check_timeout(timeout)
    async with links_to(master, catalogue._spec.sites, timeout) as links:
        work = partial(conclude_count, catalogue._spec, request)
        conclusion, _ = await run_until_done(work, catalogue.id, links, lambda _: None, timeout)
    try:
        values = conclusion.outcome.values if conclusion.outcome else None
        return Count._of(msgspec.convert(values, CountAnswer))
    except msgspec.ValidationError:
        cause = "The sites concluded with no count."
        raise ProtocolError(cause, "Tell their IT.", code="malformed") from None


def _as_text(patients: int | None) -> str:
    return f"under {SMALLEST_SHOWN}" if patients is None else f"about {patients:,}"
