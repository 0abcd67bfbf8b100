"""Commands that fit a study."""

import json
import sys
from collections import Counter
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sitefit._cli.studies import StudyFile, check_outputs
from sitefit_protocol.errors import SetupError
from sitefit_protocol.limits import ROUND_SECONDS
from sitefit_protocol.text import aligned, settings_from

if TYPE_CHECKING:
    from sitefit._result import Result
    from sitefit._results import Results

_NOT_SIGNED = (
    "Note: this file holds no signed conclusion, so its numbers were not checked. A site can check "
    "those of sealed rounds against its log, with `sitefit-site audit verify --receipts FILE`."
)

AsJson = Annotated[bool, typer.Option("--json", help="Print all the numbers as one object.")]
SaveTo = Annotated[Path | None, typer.Option(help="Save the result, with its receipts, as JSON.")]
ReportTo = Annotated[
    Path | None, typer.Option(help="Write a report: a .html or .docx file, or .xlsx for tables.")
]
Only = Annotated[
    list[str] | None, typer.Option(metavar="NAME", help="Of a plan, run just this analysis.")
]
Timeout = Annotated[float, typer.Option(help="Seconds that a site may take per round.")]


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
    mapping: Annotated[
        Path | None,
        typer.Option(metavar="FILE", help="A TOML file of columns, recodes, units and dates."),
    ] = None,
    save: SaveTo = None,
    report: ReportTo = None,
    only: Only = None,
    exact: Annotated[
        bool,
        typer.Option("--exact", help="Also show a plan's numbers before rounding."),
    ] = False,
) -> None:
    """Try a study on your own files, with a local site for each.

    Example: sitefit dry-run study.toml north.csv river.csv
    """
    from sitefit._lab.launcher import shared_host

    check_outputs([save, report], inputs=[study, *sources, *filter(None, [mapping])])
    with shared_host():  # it loads while this process does
        from sitefit._lab.dry_run import add_exact, lab_for
        from sitefit._lab.exact import require_plan
        from sitefit._lab.owner_words import COMMAND
        from sitefit._plans import chosen
        from sitefit._progress import listener
        from sitefit._study import Study

        loaded, files, settings = Study.load(study), _named(sources), settings_from(setting or ())
        chosen(loaded, _names(only))
        if exact:
            require_plan(loaded)
        choices = policy, waive or (), settings, mapping
        with lab_for(loaded, files, *choices, COMMAND, listener(True)) as lab:
            result = lab.run(progress=True, only=_names(only))
    if exact:
        result = add_exact(result, files, settings, mapping)
    _deliver(result, as_json, save, report)


def run(
    study: StudyFile = Path("study.toml"),
    as_json: AsJson = False,
    save: SaveTo = None,
    report: ReportTo = None,
    timeout: Timeout = ROUND_SECONDS,
    only: Only = None,
    final: Annotated[
        bool, typer.Option("--final", help="Make this the final run of a plan with reruns.")
    ] = False,
) -> None:
    """Fit an approved study across its sites.

    Example: sitefit run study.toml --report report.html --save result.json
    """
    import sitefit

    check_outputs([save, report], inputs=[study])
    result = sitefit.run(
        sitefit.Study.load(study), progress=True, timeout=timeout, only=_names(only), final=final
    )
    _deliver(result, as_json, save, report)


def report(
    results: Annotated[
        Path, typer.Argument(help="A plan, for all its kept results; or a file that --save wrote.")
    ],
    out: Annotated[
        Path,
        typer.Option(help="A .html, .docx or .xlsx file; or a folder, for all and the figures."),
    ] = Path("report"),
    labels: Annotated[
        Path | None, typer.Option(help="A TOML file with other words for variables and analyses.")
    ] = None,
    only: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="Report just this analysis.")
    ] = None,
    with_refused: Annotated[
        bool, typer.Option("--with-refused", help="List the analyses that have no result too.")
    ] = False,
    latest: Annotated[
        bool, typer.Option("--latest", help="Use a later interim result in place of a final one.")
    ] = False,
    save: Annotated[
        Path | None, typer.Option(help="Also save the reported results as one JSON file.")
    ] = None,
) -> None:
    """Write results as a manuscript's methods, tables and figures. No site is asked.

    Example: sitefit report plan.toml --out paper --labels labels.toml
    """
    from sitefit import _files, _reported, _results, _study
    from sitefit_protocol.encoding import to_json

    loaded: Result | Results
    if not _results.are_results(raw := _files.read(results), results):
        loaded = _results.Results.kept(_study.Study._parse(raw), latest=latest)
    elif latest:
        raise SetupError(
            "--latest chooses among a plan's kept results, and this is a file of results.",
            "Give the plan's file, or leave --latest out.",
        )
    else:
        loaded = _results.parse_either(raw, results)
    outputs = [out if _reported.is_one_file(out) else None, save]
    check_outputs(outputs, inputs=[results, *filter(None, [labels])])
    print(*loaded._report_to(out, labels, _names(only), with_refused), sep="\n")
    if save:
        _files.write(save, to_json(loaded._with_only(_names(only))))
    if not loaded._saved.is_signed:
        print(_NOT_SIGNED, file=sys.stderr)


def check(
    study: StudyFile = Path("study.toml"),
    as_json: Annotated[
        bool, typer.Option("--json", help="Print the verdicts as one object.")
    ] = False,
    timeout: Timeout = ROUND_SECONDS,
    only: Only = None,
) -> None:
    """Screen an approved plan's analyses against the disclosure rules, and release no result.

    Example: sitefit check plan.toml
    """
    from sitefit import _blocking, _master, _plans, _progress, _results, _study

    plan, report = _study.Study.load(study), _progress.listener(None, leaves_endings=False)
    screening = _plans.screen(plan, _master.Master.load(), timeout, _names(only), report)
    verdicts = _blocking.wait_for(screening)
    if as_json:
        said = {n: _results.as_plain(e) if e else {"passes": True} for n, e in verdicts.items()}
        print(json.dumps({"analyses": said}))
    else:
        print(aligned([name, error or "passes"] for name, error in verdicts.items()))
    if any(verdicts.values()):
        raise typer.Exit(1)


def _names(only: list[str] | None) -> list[str] | None:
    return [name.strip() for each in only for name in each.split(",")] if only else None


def _named(sources: list[Path]) -> dict[str, Path]:
    if len({path.resolve() for path in sources}) < len(sources):
        raise SetupError("A source is given twice.", "Give each site's rows once.")
    stems = [path.resolve().stem[:70].strip() or "site" for path in sources]
    times = Counter(stem.casefold() for stem in stems)
    return {
        stem if times[stem.casefold()] == 1 else f"{stem} ({number})": path
        for number, (stem, path) in enumerate(zip(stems, sources, strict=True), start=1)
    }


def _deliver(
    result: "Result | Results", as_json: bool, save: Path | None, report: Path | None
) -> None:
    """The files are written even if standard output is a pipe that has closed."""
    try:
        print(json.dumps(result.to_dict(), allow_nan=False) if as_json else result.summary())
    finally:
        if save:
            result.save(save)
        if report:
            result.report(report)
    if getattr(result, "errors", None):
        raise typer.Exit(1)
