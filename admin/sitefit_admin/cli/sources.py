"""`sitefit-site source`."""

import getpass
import os
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from sitefit_admin.cli.common import read_toml, say, steward_of
from sitefit_admin.cli.groups import Group
from sitefit_admin.cli.study_text import how_to_purge
from sitefit_console.source_words import (
    STILL_HELD_AFTER_A_PURGE,
    after_purge,
    replacement_sentences,
    setting_lines,
)
from sitefit_protocol.errors import SetupError
from sitefit_protocol.sources import Source, SourceChange
from sitefit_protocol.text import aligned, assignments, settings_from
from sitefit_runtime.calls import ReplacedSource

if TYPE_CHECKING:
    from sitefit_console.steward import Steward

app = Group("Where the site's data come from.")

Name = Annotated[str, typer.Argument(help="The site's own name for the source.")]
Kind = Annotated[str, typer.Option(help="file, redcap-export, redcap, sql, i2b2 or omop.")]
Setting = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="How to read it.")
]
SettingsFile = Annotated[Path | None, typer.Option(help="Such settings, in a TOML file.")]
Secret = Annotated[
    bool, typer.Option("--secret", help="Ask for a token or password, or read it from stdin.")
]
RefreshHours = Annotated[float | None, typer.Option(help="Refresh this often.")]
Waive = Annotated[
    list[str] | None, typer.Option(metavar="RULE=REASON", help="Waive a rule. It is audited.")
]


@app.command()
def add(
    context: typer.Context,
    name: Name,
    location: Annotated[str, typer.Argument(help="A file, a folder, or a REDCap or database URL.")],
    kind: Kind = "",
    setting: Setting = None,
    settings: SettingsFile = None,
    secret: Secret = False,
    refresh_hours: RefreshHours = None,
    replace: Annotated[
        bool, typer.Option("--replace", help="If it exists, replace it and keep its settings.")
    ] = False,
) -> None:
    """Connect a source. It is read when a study is tried, approved or refreshed.

    Example: sitefit-site source add registry /srv/data/registry.csv
    """
    if not location:  # as from a script's unset variable, which must not pass for "keep it"
        raise SetupError("The source has no location.", "Give a path or a URL.")
    source = _given_source(location, kind, setting, settings, secret)
    with steward_of(context) as steward:
        if replace and (replaced := steward.replace_if_present(name, source, refresh_hours)):
            _report(steward, replaced)
            return
        added = steward.add_source(name, source, refresh_hours)
    if replace:
        say(f"There was no source {name} to replace, so this is a new one.")
    say(f"Added {name} ({added.kind}). Check it with `sitefit-site source test {name}`.")


@app.command("replace")
def replace_source(
    context: typer.Context,
    name: Name,
    location: Annotated[str, typer.Argument(help="Leave it out to keep the present one.")] = "",
    kind: Kind = "",
    setting: Setting = None,
    settings: SettingsFile = None,
    unset: Annotated[list[str] | None, typer.Option(metavar="KEY", help="Drop a setting.")] = None,
    secret: Secret = False,
    keep_secret: Annotated[
        bool, typer.Option("--keep-secret", help="Send the stored secret to a new address.")
    ] = False,
    drop_secret: Annotated[
        bool, typer.Option("--drop-secret", help="Delete the stored secret.")
    ] = False,
    refresh_hours: RefreshHours = None,
    on_demand: Annotated[
        bool, typer.Option("--on-demand", help="Stop refreshing on a schedule.")
    ] = False,
) -> None:
    """Give a source newer data or other settings. Whatever you do not mention is kept.

    Example: sitefit-site source replace registry /srv/data/registry-june.csv
    """
    if keep_secret and drop_secret:
        raise SetupError("--keep-secret and --drop-secret contradict each other.", "Give one.")
    if on_demand and refresh_hours is not None:
        raise SetupError("--on-demand and --refresh-hours contradict each other.", "Give one.")
    change = SourceChange(
        given=_given_source(location, kind, setting, settings, secret),
        dropped_settings=tuple(dict.fromkeys(unset or ())),
        credentials="keep" if keep_secret else "drop" if drop_secret else "ask-if-moved",
        refresh_hours=refresh_hours,
        keeps_schedule=not on_demand,
    )
    with steward_of(context) as steward:
        _report(steward, steward.replace_source(name, change))


@app.command()
def show(context: typer.Context, name: Name) -> None:
    """Show where a source is, and the settings with which it is read. Its secret is never shown."""
    with steward_of(context) as steward:
        source = steward.source(name)
    facts = [
        ("Kind", source.kind),
        ("Location", source.location + " (uploaded)" * source.is_upload),
        ("Secret", "stored" if source.has_secret else "none"),
        ("Refresh", f"every {source.refresh_hours:g} h" if source.refresh_hours else "on demand"),
    ]
    first, *others = setting_lines(source.settings) or ["none"]
    print(aligned([*facts, ("Settings", first), *(("", line) for line in others)]))


@app.command("list")
def list_sources(context: typer.Context) -> None:
    """List the sources, with the numbers released from each over all studies."""
    with steward_of(context) as steward:
        rows = [
            (
                s.name,
                s.kind,
                f"{s.released:,}",
                f"{s.refresh_hours:g} h" if s.refresh_hours else "-",
                s.location,
            )
            for s in steward.sources()
        ]
    heading = ("name", "kind", "released", "refresh", "location")
    print(aligned([heading, *rows]) if rows else "No sources yet. Use `sitefit-site source add`.")


@app.command()
def test(context: typer.Context, name: Name) -> None:
    """Connect to a source and list its fields."""
    with steward_of(context) as steward:
        found = steward.test_source(name)
    rows = "" if found.rows is None else f"{found.rows:,} rows, "
    say(f"{name} can be read: {rows}{len(found.fields):,} fields.")
    print(
        aligned(
            (
                field.name,
                "identifier" * field.identifier,
                field.label[:50],
                ", ".join(field.levels)[:80],
            )
            for field in found.fields
        )
    )
    for note in found.notes:
        say(f"Note: {note}")


@app.command()
def remove(context: typer.Context, name: Name) -> None:
    """Delete a source's secret, mappings and any uploaded file. The ledger keeps its totals."""
    with steward_of(context) as steward:
        steward.remove_source(name)
    say(f"Removed {name}.")


@app.command()
def refresh(
    context: typer.Context,
    name: Name,
    study: Annotated[str | None, typer.Option(help="Only this study's snapshot.")] = None,
    waive: Waive = None,
) -> None:
    """Take new snapshots for a source's studies. One that breaks a rule is held back.

    Example: sitefit-site source refresh registry
    """
    waivers = assignments(waive or (), "--waive")
    if waivers and not study:
        raise SetupError("A waiver is for one study.", "Name it with --study.")
    with steward_of(context) as steward:
        steward.source(name)  # refuses a name that no source has
        records = [steward.study(study)] if study else steward.studies()
        using = [r.id for r in records if r.approval and r.approval.terms.source == name]
        results = {each: steward.refresh(each, waivers) for each in using}
    for each, result in results.items():
        say(f"{each[:12]}  {result.outcome}  {result.problem}".rstrip())
    if not results:
        say(f"No {'such ' * bool(study)}approved study uses {name}.")
    if any(result.outcome in ("held-back", "failed") for result in results.values()):
        say(how_to_purge(name))
    if any(result.problem for result in results.values()):
        raise typer.Exit(1)


@app.command()
def purge(
    context: typer.Context,
    name: Name,
    study: Annotated[str | None, typer.Option(help="Only this study's snapshot.")] = None,
) -> None:
    """Delete a source's snapshots at once, and refresh its studies. For a patient who withdraws.

    First take the patient out of the source. A study whose new rows break a rule, or cannot be
    read, waits until a later refresh passes. The exit status is 1 if no study's rows had changed.

    Example: sitefit-site source purge registry
    """
    with steward_of(context) as steward:
        results = steward.purge(name, study or "")
    for each, result in results.items():
        say(f"{each[:12]}  {result.outcome}  {after_purge(result)}")
    if not results:
        say(f"No study has a snapshot of {name}.")
    say(STILL_HELD_AFTER_A_PURGE)
    if {result.outcome for result in results.values()} == {"unchanged"}:
        raise typer.Exit(1)


def _given_source(
    location: str, kind: str, setting: list[str] | None, settings: Path | None, has_secret: bool
) -> Source:
    is_path = location and "://" not in location
    return Source(
        kind=kind,
        location=os.path.abspath(location) if is_path else location,
        settings=read_toml(settings) | settings_from(setting or ()),
        secret=_read_secret() if has_secret else "",
    )


def _report(steward: "Steward", replaced: ReplacedSource) -> None:
    name, kind = replaced.source.name, replaced.source.kind
    say(f"Replaced {name} ({kind}). Check it with `sitefit-site source test {name}`.")
    for sentence in replacement_sentences(replaced):
        say(sentence)
    if not replaced.studies_to_refresh:
        say("No approved study uses it, so none needs a refresh.")
        return
    say(
        f"These studies keep their earlier rows until you run `sitefit-site source refresh {name}`:"
    )
    for study in replaced.studies_to_refresh:
        say(f"  {study[:12]}  {steward.study(study).study.title}")


def _read_secret() -> str:
    """Never from the command line, where other users and the shell's history would see it."""
    typed = getpass.getpass("Token or password: ") if sys.stdin.isatty() else sys.stdin.readline()
    if not typed.strip():
        raise SetupError("No secret was given.", "Type it when asked, or pipe it in.")
    return typed.rstrip("\r\n")
