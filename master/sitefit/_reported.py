"""What one result and a plan's results have in common."""

import sys
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec

from sitefit import _files
from sitefit._saved import Saved, SavedResults, Stopped, explaining_damage
from sitefit._shown.snapshots import notes_on
from sitefit._study import Study, names_among
from sitefit_protocol.encoding import printable, to_json
from sitefit_protocol.errors import SetupError

if TYPE_CHECKING:
    from sitefit._manuscript.labels import Given


def is_one_file(out: Path) -> bool:
    return out.suffix.lower() in (".html", ".htm", ".docx", ".xlsx")


def notes_for_author(saved: Saved | SavedResults, with_refused: bool) -> list[str]:
    """What to tell whoever has asked for a report of these results."""
    analyses = {} if with_refused or isinstance(saved, Saved) else saved.analyses
    left_out = [name for name, each in analyses.items() if isinstance(each, Stopped)]
    note = f"These have no result, and are left out of the report: {', '.join(left_out)}."
    return notes_on(saved) + [note] * bool(left_out)


class Reported:
    _saved: Saved | SavedResults

    def save(self, path: _files.StrPath) -> None:
        """Write it as JSON, with its study, versions, receipts and signed conclusions.

        Raises:
            SetupError: If the file cannot be written.
        """
        _files.write(path, to_json(self._saved))

    def report(
        self,
        path: _files.StrPath,
        *,
        labels: "Given" = None,
        only: Collection[str] | None = None,
        with_refused: bool = False,
    ) -> None:
        """Write one report, with methods, tables and figures as a journal prints them.

        Args:
            path: A name that ends in .docx gives Word, and one in .xlsx the tables for Excel. Any
                other gives a web page, which also holds the receipts.
            labels: Other words for variables, levels and analyses: a TOML file, or a dict with its
                keys `variables` and `analyses`.
            only: The names of a plan's analyses to report. By default all are.
            with_refused: Whether to list the analyses that have no result, with the reasons. By
                default they are left out, and a note on standard error names them.

        Raises:
            SetupError: If the file cannot be written, or the labels do not fit the study.
        """
        from sitefit._manuscript.files import write_report

        with self._reporting(only, with_refused) as saved:
            write_report(saved, path, labels, with_refused=with_refused)

    def export(
        self,
        folder: _files.StrPath,
        *,
        labels: "Given" = None,
        only: Collection[str] | None = None,
        with_refused: bool = False,
    ) -> list[Path]:
        """Write the report in every format, and each figure as SVG and as a PNG of 300 dpi.

        Args:
            folder: It is made if need be. Files of the same names in it are replaced.
            labels: As for `report`.
            only: As for `report`.
            with_refused: As for `report`.

        Returns:
            The files that were written.

        Raises:
            SetupError: If a file cannot be written, or the labels do not fit the study.
        """
        from sitefit._manuscript.files import export

        with self._reporting(only, with_refused) as saved:
            return export(saved, folder, labels, with_refused=with_refused)

    def _with_only(self, only: Collection[str] | None) -> Saved | SavedResults:
        saved = self._saved
        if isinstance(saved, SavedResults):
            return saved.with_only(
                names_among(list(saved.analyses), only, "This set of results has")
            )
        if only is not None:
            raise SetupError("This is one result, with no others to choose.", "Leave `only` out.")
        return saved

    @contextmanager
    def _reporting(
        self, only: Collection[str] | None, with_refused: bool
    ) -> Iterator[Saved | SavedResults]:
        """Yields what to report. Afterwards it tells the user what the report does not."""
        saved = self._with_only(only)
        with explaining_damage(saved):
            yield saved
        for note in notes_for_author(saved, with_refused):
            print(f"Note: {printable(note)}", file=sys.stderr)

    def _report_to(
        self, out: Path, labels: "Given", only: Collection[str] | None, with_refused: bool
    ) -> list[Path]:
        """One report, or all of them if `out` is a folder."""
        if is_one_file(out):
            self.report(out, labels=labels, only=only, with_refused=with_refused)
            return [out]
        if out.suffix and not out.is_dir():
            raise SetupError(
                f"There is no report of the kind {out.suffix}.",
                "Use .html, .docx, .xlsx, or a folder.",
            )
        return self.export(out, labels=labels, only=only, with_refused=with_refused)

    @property
    def study(self) -> Study:
        """The study that was run, with its sites and any follow-ups."""
        return Study._of(self._saved.spec)

    @property
    def study_id(self) -> str:
        """The id under which the sites approved and audited it."""
        return self._saved.study_id

    @property
    def receipts(self) -> list[dict[str, Any]]:
        """For each reply, the site's signed word that it is in the site's audit log.

        Each has the `site`, the `action`, and the row's number `seq` and hash `row_hash`.
        """
        return [msgspec.structs.asdict(receipt) for receipt in self._saved.receipts]

    def _repr_html_(self) -> str:
        from sitefit._documents.reports import notebook_html

        with explaining_damage(self._saved):
            return notebook_html(self._saved)
