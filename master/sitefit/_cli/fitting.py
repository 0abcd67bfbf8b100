"""Commands that fit a study."""

import json
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sitefit._cli.studies import StudyFile, check_outputs
from sitefit_protocol.errors import SetupError
from sitefit_protocol.limits import ROUND_SECONDS
from sitefit_protocol.text import settings_from

if TYPE_CHECKING:
    from sitefit._result import Result

AsJson = Annotated[bool, typer.Option("--json", help="Print the exact numbers as one object.")]
SaveTo = Annotated[Path | None, typer.Option(help="Save the result, with its receipts, as JSON.")]
ReportTo = Annotated[Path | None, typer.Option(help="Write a self-contained HTML report.")]


def dry_run(
    study: StudyFile,
    sources: Annotated[
        list[Path], typer.Argument(metavar="SOURCE...", help="Files, or REDCap export folders.")
    ],
    as_json: AsJson = False,
    policy: Annotated[str, typer.Option(help="standard, strict, or a file.")] = "standard",
    waive: Annotated[list[str] | None, typer.Option(help="A rule to waive.")] = None,
    setting: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="How to read the files.")
    ] = None,
    save: SaveTo = None,
    report: ReportTo = None,
) -> None:
    """Try a study on your own files, with a real local site for each.

    Example: sitefit dry-run study.toml north.csv river.csv
    """
    from sitefit._lab.launcher import shared_host

    check_outputs([save, report], inputs=[study, *sources])
    with shared_host():  # it loads while this process does
        import sitefit

        result = sitefit.dry_run(
            sitefit.Study.load(study),
            _named(sources),
            policy=policy,
            waive=waive or (),
            read_settings=settings_from(setting or ()),
            progress=True,
        )
    _deliver(result, as_json, save, report)


def run(
    study: StudyFile = Path("study.toml"),
    as_json: AsJson = False,
    save: SaveTo = None,
    report: ReportTo = None,
    timeout: Annotated[
        float, typer.Option(help="Seconds that a site may take per round.")
    ] = ROUND_SECONDS,
) -> None:
    """Fit an approved study across its sites.

    Example: sitefit run study.toml --report report.html --save result.json
    """
    import sitefit

    check_outputs([save, report], inputs=[study])
    result = sitefit.run(sitefit.Study.load(study), progress=True, timeout=timeout)
    _deliver(result, as_json, save, report)


def _named(sources: list[Path]) -> dict[str, Path]:
    if len({path.resolve() for path in sources}) < len(sources):
        raise SetupError("A source is given twice.", "Give each site's rows once.")
    stems = [path.resolve().stem[:70].strip() or "site" for path in sources]
    times = Counter(stem.casefold() for stem in stems)
    return {
        stem if times[stem.casefold()] == 1 else f"{stem} ({number})": path
        for number, (stem, path) in enumerate(zip(stems, sources, strict=True), start=1)
    }


def _deliver(result: "Result", as_json: bool, save: Path | None, report: Path | None) -> None:
    """The files are written even if standard output is a pipe that has closed."""
    try:
        print(json.dumps(result.to_dict(), allow_nan=False) if as_json else result.summary())
    finally:
        if save:
            result.save(save)
        if report:
            result.report(report)
