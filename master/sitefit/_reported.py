"""What one result and a plan's results have in common."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import msgspec

from sitefit import _files
from sitefit._saved import Saved, SavedResults, explaining_damage
from sitefit._study import Study
from sitefit_protocol.encoding import to_json
from sitefit_protocol.errors import SetupError

if TYPE_CHECKING:
    from sitefit._manuscript.labels import Given


def is_one_file(out: Path) -> bool:
    return out.suffix.lower() in (".html", ".htm", ".docx", ".xlsx")


class Reported:
    _saved: Saved | SavedResults

    def save(self, path: _files.StrPath) -> None:
        """Write it as JSON, with its study, versions, receipts and signed conclusions.

        Raises:
            SetupError: If the file cannot be written.
        """
        _files.write(path, to_json(self._saved))

    def report(self, path: _files.StrPath, *, labels: "Given" = None) -> None:
        """Write one report, with methods, tables and figures as a journal prints them.

        Args:
            path: A name that ends in .docx gives Word, and one in .xlsx the tables for Excel. Any
                other gives a web page, which also holds the receipts.
            labels: Other words for variables, levels and analyses: a TOML file, or a dict with its
                keys `variables` and `analyses`.

        Raises:
            SetupError: If the file cannot be written, or the labels do not fit the study.
        """
        from sitefit._manuscript.files import write_report

        with explaining_damage(self._saved):
            write_report(self._saved, path, labels)

    def export(self, folder: _files.StrPath, *, labels: "Given" = None) -> list[Path]:
        """Write the report in every format, and each figure as SVG and as a PNG of 300 dpi.

        Args:
            folder: It is made if need be. Files of the same names in it are replaced.
            labels: As for `report`.

        Returns:
            The files that were written.

        Raises:
            SetupError: If a file cannot be written, or the labels do not fit the study.
        """
        from sitefit._manuscript.files import export

        with explaining_damage(self._saved):
            return export(self._saved, folder, labels)

    def _report_to(self, out: Path, labels: "Given") -> list[Path]:
        """One report, or all of them if `out` is a folder."""
        if is_one_file(out):
            self.report(out, labels=labels)
            return [out]
        if out.suffix and not out.is_dir():
            raise SetupError(
                f"There is no report of the kind {out.suffix}.",
                "Use .html, .docx, .xlsx, or a folder.",
            )
        return self.export(out, labels=labels)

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
