"""The workbench's trial: a dry run on the one file that is loaded."""

from collections.abc import Collection
from pathlib import Path

from sitefit._lab.dry_run import approved_lab
from sitefit._lab.owner_words import PAGE
from sitefit._result import Result
from sitefit._results import Results
from sitefit._study import Study
from sitefit_protocol.errors import DataError, SitefitError, SiteRefused, advice_of
from sitefit_protocol.sources import ColumnRule
from sitefit_runtime.profiles import load_profile
from sitefit_sources.own_file import OwnFile

SITE = "trial"


def run_trial(study: Study, own: OwnFile, waive: Collection[str] = ()) -> Result:
    """Fit on one local site, which holds an upload only encrypted and is then deleted."""
    try:
        with approved_lab(study, {SITE: own.source}, "standard", waive, {}, PAGE) as lab:
            result = lab.run(progress=False)
        assert isinstance(result, Result)
        return result
    except (DataError, SiteRefused) as error:
        if failed := failed_rules(error):
            raise RulesFailed(error, failed) from None
        raise


def try_plan(
    plan: Study, own: OwnFile, mapping: dict[str, ColumnRule], waive: Collection[str] = ()
) -> Results:
    with approved_lab(plan, {SITE: own.source}, "standard", waive, mapping, PAGE) as lab:
        results = lab.run(progress=False)
    assert isinstance(results, Results)
    return results


def failed_rules(error: SitefitError) -> list[str]:
    rules = {rule.name for rule in load_profile("standard", Path()).all_rules()}
    return [code for code in error.code.split(",") if code in rules]


class RulesFailed(DataError):
    def __init__(self, error: SitefitError, rules: list[str]) -> None:
        super().__init__(error.cause, advice_of(error), code=error.code)
        self.rules = rules
