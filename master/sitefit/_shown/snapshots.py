"""Which rows a result rests on, and whether it is an interim or the final one.

All of this is read from what the sites signed, so no edit of a file can change it.
"""

from dataclasses import dataclass, field
from typing import Any

from sitefit._saved import Finished, Saved, SavedResults
from sitefit_protocol.saved_results import GATHERED_VERSION, finished_in
from sitefit_protocol.study import StudySpec


@dataclass(frozen=True)
class Snapshots:
    """A result with no signed conclusion has the defaults. Only plans of version 3 have dates."""

    digest: str = (
        ""  # of all sites' snapshots. Two results of a plan that share it share their rows
    )
    dates: dict[str, str] = field(default_factory=dict)  # by the site's name
    is_interim: bool = False
    is_final: bool = False

    @classmethod
    def of(cls, study: StudySpec, result: Saved | Finished) -> "Snapshots":
        is_interim = bool(result.outcome.values.get("interim"))
        if not (study.is_plan and result.signed_conclusion):
            return cls(is_interim=is_interim)
        request, _, conclusion = result.signed_conclusion.open(study, result.run)
        names = (site.name for site in study.sites)
        dates = dict(zip(names, conclusion.snapshot_dates or (), strict=False))
        return cls(
            conclusion.snapshots, dates, is_interim, bool(request.is_final) and not is_interim
        )

    @property
    def stage(self) -> str:
        """It is empty for a first run, which is neither."""
        return "interim" if self.is_interim else "final" * self.is_final

    @property
    def values(self) -> dict[str, Any]:
        """For `to_dict`. The key `interim` is among the values that the sites released."""
        found = {"snapshot_dates": self.dates, "final": self.is_final}
        return {key: value for key, value in found.items() if value}

    @property
    def each_date(self) -> str:
        """As in "2027-01-31 (north, river) and 2027-02-02 (valley)"."""
        sites_by_date: dict[str, list[str]] = {}
        for site, date in self.dates.items():
            sites_by_date.setdefault(date, []).append(site)
        if len(sites_by_date) < 2:
            return "".join(sites_by_date) + " (every site)" * (len(self.dates) > 1)
        *earlier, last = (f"{d} ({', '.join(sites)})" for d, sites in sorted(sites_by_date.items()))
        return f"{', '.join(earlier)} and {last}"

    @property
    def span_of_dates(self) -> str:
        """As in "2027-01-31 to 2027-02-02"."""
        ordered = sorted(self.dates.values())
        return " to ".join(dict.fromkeys([*ordered[:1], *ordered[-1:]]))

    @property
    def headline(self) -> list[str]:
        return [f"{'Final result. ' * self.is_final}Snapshots of {self.each_date}."] * bool(
            self.dates
        )


def notes_on(saved: Saved | SavedResults) -> list[str]:
    """What the reader of results that were gathered from several runs must know first."""
    if isinstance(saved, Saved) or saved.version < GATHERED_VERSION:
        return []
    names_by_digest: dict[str, list[str]] = {}
    for name, each in sorted(finished_in(saved).items(), key=lambda item: item[1].finished_at):
        names_by_digest.setdefault(Snapshots.of(saved.spec_of(name), each).digest, []).append(name)
    cuts = (f"Data cut {n}: {', '.join(e)}." for n, e in enumerate(names_by_digest.values(), 1))
    mixed = " ".join(["These results do not all rest on the same rows.", *cuts])
    return [mixed] * (len(names_by_digest) > 1) + list(saved.notes or ())
