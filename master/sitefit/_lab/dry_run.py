"""Trying a study on one's own files, through real sites."""

import os
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

from sitefit._blocking import wait_for
from sitefit._lab.sites import Consortium, LabSite, consortium
from sitefit._progress import listener
from sitefit._result import Result
from sitefit._run import fit
from sitefit._study import Study
from sitefit_policies.profile import BUILT_IN
from sitefit_protocol import limits
from sitefit_protocol.calls import Terms
from sitefit_protocol.errors import SetupError, SiteRefused
from sitefit_protocol.sources import Source

if TYPE_CHECKING:
    import pandas as pd

Rows: TypeAlias = "pd.DataFrame | str | os.PathLike[str]"


_AS_PANDAS_WRITES = {
    "delimiter": ",",
    "decimal": ".",
    "header_row": 1,
    "footer_rows": 0,
    "line_breaks": True,
}


class Lab:
    """Local sites that have approved `study`."""

    def __init__(self, study: Study, parties: Consortium) -> None:
        self.study = study
        self._parties = parties

    def run(self, *, progress: bool | None = None) -> Result:
        return wait_for(self.run_async(progress=progress))

    async def run_async(self, *, progress: bool | None = None) -> Result:
        try:
            return await fit(self.study, self._parties.master, listener(progress))
        except SiteRefused as error:
            if error.code == "budget":  # here the user is the steward, and may see the numbers
                approval = self._parties.sites[error.site].steward.study(self.study.id).approval
                assert approval is not None
                error.cause += (
                    f" It has released {approval.spent:,} of the {approval.budget:,} numbers that "
                    f"its {approval.rows:,} rows allow, and the next round needs more."
                )
                error.next_step = (
                    "Use fewer terms, or waive the rule, as its steward would have to."
                )
            raise


@contextmanager
def local_sites(
    study: Study,
    sources: Mapping[str, Rows],
    *,
    policy: str | os.PathLike[str] = "standard",
    waive: Collection[str] = (),
    read_settings: Mapping[str, Any] | None = None,
) -> Iterator[Lab]:
    """Start a real site on loopback for each source, approve the study there, and tidy up after.

    A source is a DataFrame, a file, or the folder of a REDCap export. `policy` is "standard",
    "strict" or a profile's path; `waive` names rules to waive; `read_settings` says how to read
    the files. You are each site's steward here, so errors give their full reasons.
    """
    if not isinstance(sources, Mapping) or not 0 < len(sources) <= limits.SITES:
        raise SetupError(
            f"There must be 1 to {limits.SITES} sources, by name.", 'Pass {"north": frame, ...}.'
        )
    checked = {name: as_source(name, rows, read_settings or {}) for name, rows in sources.items()}
    profile = str(policy if policy in BUILT_IN else Path(policy).absolute())
    rules = [waive] if isinstance(waive, str) else waive
    terms = Terms(source="data", waivers=dict.fromkeys(rules, "dry run"))

    with consortium(checked, {"policy": profile}) as parties:
        bound = parties.bind(study)
        parties.propose(bound)

        def approve(site: LabSite) -> None:
            site.steward.add_source(terms.source, checked[site.name])
            site.steward.approve(bound.id, terms)

        parties.at_each_site(approve)
        checked.clear()
        yield Lab(bound, parties)


def dry_run(
    study: Study,
    sources: Mapping[str, Rows],
    *,
    policy: str | os.PathLike[str] = "standard",
    waive: Collection[str] = (),
    read_settings: Mapping[str, Any] | None = None,
    progress: bool | None = None,
) -> Result:
    """Fit a study once, on `local_sites`."""
    with local_sites(
        study, sources, policy=policy, waive=waive, read_settings=read_settings
    ) as lab:
        return lab.run(progress=progress)


def as_source(name: str, rows: Rows, settings: Mapping[str, Any]) -> Source:
    if isinstance(rows, str | os.PathLike):
        if not os.path.exists(rows):
            raise SetupError(f"There is no file or folder {rows}.", "Check the path.", site=name)
        return Source(location=os.path.abspath(rows), settings=dict(settings))
    if not hasattr(rows, "to_csv"):
        raise SetupError("Its source is not a DataFrame or a path.", "Pass one.", site=name)
    # Sent as an upload, so that the rows never lie on disk unencrypted.
    content = rows.to_csv(index=False).encode()
    return Source(location=f"{name}.csv", content=content, settings=_AS_PANDAS_WRITES)
