"""Fit one statistical model across hospitals without sharing patient rows.

Define a `Study`, and try it on your own files with `dry_run`. Once the hospitals have approved it,
`run` fits it across them. Both return a `Result`, or for a plan `Results`. Every error is a
`SitefitError`. Before a study, `count` tells roughly how many patients a catalogue has.

The names in `__all__` are the whole public interface. All else, in every `sitefit*` package,
may change.
"""

from importlib import import_module as _import_module
from typing import TYPE_CHECKING as _TYPE_CHECKING

from sitefit_protocol.errors import (
    DataError,
    FitError,
    ProtocolError,
    SetupError,
    SitefitError,
    SiteRefused,
    SiteUnavailable,
    StudyError,
)
from sitefit_protocol.version import VERSION as _VERSION

if _TYPE_CHECKING:
    from sitefit._counts import Count, count
    from sitefit._follow_ups_left import follow_ups_left
    from sitefit._lab.dry_run import Lab, dry_run, local_sites
    from sitefit._result import Result
    from sitefit._results import Results
    from sitefit._run import run, run_async
    from sitefit._study import Study

__version__ = _VERSION
__all__ = [
    "Count",
    "DataError",
    "FitError",
    "Lab",
    "ProtocolError",
    "Result",
    "Results",
    "SetupError",
    "SiteRefused",
    "SiteUnavailable",
    "SitefitError",
    "Study",
    "StudyError",
    "count",
    "dry_run",
    "follow_ups_left",
    "local_sites",
    "run",
    "run_async",
]

# Loaded on first use, so that `sitefit --help` does not wait for NumPy.
_HOMES = {
    "Count": "_counts",
    "Lab": "_lab.dry_run",
    "Result": "_result",
    "Results": "_results",
    "Study": "_study",
    "count": "_counts",
    "dry_run": "_lab.dry_run",
    "follow_ups_left": "_follow_ups_left",
    "local_sites": "_lab.dry_run",
    "run": "_run",
    "run_async": "_run",
}

if not _TYPE_CHECKING:

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'sitefit' has no attribute {name!r}")
        return getattr(_import_module(f"sitefit.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
