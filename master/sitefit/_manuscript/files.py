"""Writes a report in the format that a file's name asks for, or in all of them to a folder."""

import re
from pathlib import Path

from sitefit import _files
from sitefit._manuscript import figures, page
from sitefit._manuscript.assembly import assemble
from sitefit._manuscript.document import Document
from sitefit._manuscript.labels import Given
from sitefit._saved import Saved, SavedResults
from sitefit_protocol.errors import SetupError


def write_report(
    saved: Saved | SavedResults, path: _files.StrPath, labels: Given, *, with_refused: bool
) -> None:
    _files.write(path, report(saved, Path(path).suffix, labels, with_refused=with_refused))


def report(
    saved: Saved | SavedResults, suffix: str, labels: Given = None, *, with_refused: bool = False
) -> bytes:
    return _content(saved, assemble(saved, labels, with_refused=with_refused), suffix)


def export(
    saved: Saved | SavedResults, folder: _files.StrPath, labels: Given, *, with_refused: bool
) -> list[Path]:
    document, folder = assemble(saved, labels, with_refused=with_refused), Path(folder)
    names = ("report.html", "report.docx", "tables.xlsx")
    files = {name: _content(saved, document, Path(name).suffix) for name in names}
    for number, figure in enumerate(document.figures, 1):
        files[f"figure-{number}.svg"] = figures.image(figure, "svg")
        files[f"figure-{number}.png"] = figures.image(figure, "png")
    _files.make_folder(folder)
    earlier = [each.name for each in folder.glob("figure-*") if each.name not in files]
    if stale := sorted(name for name in earlier if re.fullmatch(r"figure-\d+\.(svg|png)", name)):
        raise SetupError(
            f"{folder / stale[0]} is not a figure of this report, and could be taken for one.",
            "Remove it, or choose another folder.",
        )
    for name, content in files.items():
        _files.write(folder / name, content)
    return [folder / name for name in files]


def _content(saved: Saved | SavedResults, document: Document, suffix: str) -> bytes:
    if suffix.lower() == ".docx":
        from sitefit._manuscript import word

        return word.render(document)
    if suffix.lower() == ".xlsx":
        from sitefit._manuscript import excel

        return excel.render(document)
    return page.render(document, saved)
