"""The results of a plan."""

from collections.abc import Iterator, Mapping
from types import MappingProxyType
from typing import Any, Self

from sitefit import _files
from sitefit._reported import Reported
from sitefit._result import Result, Summary
from sitefit._saved import Finished, SavedResults, Stopped
from sitefit_protocol.encoding import printable
from sitefit_protocol.errors import DataError, SetupError, SitefitError, SiteRefused
from sitefit_protocol.saved_results import parse_saved

_ERRORS = {kind.__name__: kind for kind in SitefitError.__subclasses__()}


class Results(Reported, Mapping[str, Result]):
    """What `run` and `dry_run` return for a plan: each finished analysis's `Result`, by name.

    An analysis that was refused or failed is in `errors` instead. Asking for it by name raises its
    error.
    """

    _saved: SavedResults

    def __init__(self) -> None:
        raise SetupError("Results come from a plan.", "Use `run`, `dry_run` or `Results.load`.")

    @classmethod
    def _of(cls, saved: SavedResults) -> Self:
        results = cls.__new__(cls)
        results._saved = saved
        return results

    @classmethod
    def load(cls, path: _files.StrPath) -> Self:
        """Read results that `save` wrote.

        Raises:
            SetupError: If the file cannot be read, does not hold a plan's results, or is not as
                the sites signed them.
        """
        saved = parse_saved(_files.read(path), path)
        if not isinstance(saved, SavedResults):
            raise SetupError(f"{path} holds a single result.", "Use `Result.load`.")
        return cls._of(saved)

    @property
    def errors(self) -> Mapping[str, SitefitError]:
        """For each analysis that has no result, why. A refusal's `code` names the rule."""
        stopped = {n: each for n, each in self._saved.analyses.items() if isinstance(each, Stopped)}
        return MappingProxyType({name: _as_error(each) for name, each in stopped.items()})

    def to_dict(self) -> dict[str, Any]:
        """The released numbers as plain Python, as `--json` prints them.

        Under `analyses`, each name has its result's `to_dict()`, or `refused` with the `rule` and
        `message`, or `error`.
        """
        errors = self.errors
        analyses = {
            name: as_plain(errors[name]) if name in errors else self[name].to_dict()
            for name in self._saved.analyses
        }
        return {"analyses": analyses}

    def summary(self) -> str:
        """Every analysis's tables and warnings, or its error, to print or show in a notebook."""
        errors = self.errors
        blocks = [
            f"{name}\nNo result. {printable(str(errors[name]))}"
            if name in errors
            else self[name].summary()
            for name in self._saved.analyses
        ]
        summary = Summary("\n\n== ".join([printable(self._saved.study["title"]), *blocks]))
        summary._of = self._saved
        return summary

    def get(self, name: str, default: Any = None) -> Any:
        """The analysis's `Result`, or `default` if it has none."""
        return Result._of(self._saved.one(name)) if name in self else default

    def __getitem__(self, name: str) -> Result:
        found = self._saved.analyses.get(name)
        if isinstance(found, Stopped):
            raise _as_error(found)
        if found is None:
            raise NoSuchAnalysis(
                f"These results have no analysis {name!r}.",
                f"They have: {', '.join(self._saved.analyses)}.",
            )
        return Result._of(self._saved.one(name))

    def __contains__(self, name: object) -> bool:
        return isinstance(name, str) and isinstance(self._saved.analyses.get(name), Finished)

    def __iter__(self) -> Iterator[str]:
        return (name for name in self._saved.analyses if name in self)

    def __len__(self) -> int:
        return sum(1 for _ in self)

    def __repr__(self) -> str:
        title, lacking = self._saved.study["title"], len(self.errors)
        return f"<Results {title!r}: {len(self)} finished, {lacking} not; see summary()>"


class NoSuchAnalysis(SetupError, KeyError):
    """Also a KeyError, as a mapping's is."""


def parse_either(raw: bytes, path: object) -> Result | Results:
    saved = parse_saved(raw, path)
    return Results._of(saved) if isinstance(saved, SavedResults) else Result._of(saved)


def as_plain(error: SitefitError) -> dict[str, Any]:
    if isinstance(error, SiteRefused | DataError) and error.code:
        return {"refused": {"rule": error.code, "message": str(error)}}
    return {"error": str(error)}


def as_stopped(error: SitefitError) -> Stopped:
    kind = next((name for name, each in _ERRORS.items() if isinstance(error, each)), "")
    return Stopped(
        kind=kind, cause=error.cause, next_step=error.next_step, site=error.site, code=error.code
    )


def _as_error(stopped: Stopped) -> SitefitError:
    kind = _ERRORS.get(stopped.kind, SitefitError)
    return kind(stopped.cause, stopped.next_step, site=stopped.site, code=stopped.code)
