"""`sitefit-site source`."""

import getpass
import os
import sys
from pathlib import Path
from typing import Annotated

import typer

from sitefit_admin.cli.common import read_toml, say, steward_of
from sitefit_admin.cli.groups import Group
from sitefit_protocol.errors import SetupError
from sitefit_protocol.sources import Source
from sitefit_protocol.text import aligned, assignments, settings_from

app = Group("Where the site's data come from.")

Name = Annotated[str, typer.Argument(help="The site's own name for the source.")]
Waive = Annotated[
    list[str] | None, typer.Option(metavar="RULE=REASON", help="Waive a rule. It is audited.")
]


@app.command()
def add(
    context: typer.Context,
    name: Name,
    location: Annotated[str, typer.Argument(help="A file, a folder, or a REDCap or database URL.")],
    kind: Annotated[str, typer.Option(help="file, redcap-export, redcap, sql, i2b2 or omop.")] = "",
    setting: Annotated[
        list[str] | None, typer.Option("--set", metavar="KEY=VALUE", help="How to read it.")
    ] = None,
    settings: Annotated[Path | None, typer.Option(help="Such settings, in a TOML file.")] = None,
    secret: Annotated[
        bool, typer.Option("--secret", help="Ask for a token or password, or read it from stdin.")
    ] = False,
    refresh_hours: Annotated[float | None, typer.Option(help="Refresh this often.")] = None,
    replace: Annotated[bool, typer.Option("--replace", help="Change an existing one.")] = False,
) -> None:
    """Connect a source. It is read when a study is tried, approved or refreshed.

    Example: sitefit-site source add registry /srv/data/registry.csv
    """
    source = Source(
        kind=kind,
        location=location if "://" in location else os.path.abspath(location),
        settings=read_toml(settings) | settings_from(setting or ()),
        secret=_read_secret() if secret else "",
    )
    with steward_of(context) as steward:
        added = steward.add_source(name, source, refresh_hours, replace)
    say(f"Added {name} ({added.kind}). Check it with `sitefit-site source test {name}`.")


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
        if name not in [source.name for source in steward.sources()]:
            raise SetupError(f"There is no source {name!r}.", "See `sitefit-site source list`.")
        records = [steward.study(study)] if study else steward.studies()
        using = [r.id for r in records if r.approval and r.approval.terms.source == name]
        results = {each: steward.refresh(each, waivers) for each in using}
    for each, result in results.items():
        say(f"{each[:12]}  {result.outcome}  {result.problem}".rstrip())
    if not results:
        say(f"No {'such ' * bool(study)}approved study uses {name}.")
    if any(result.problem for result in results.values()):
        raise typer.Exit(1)


def _read_secret() -> str:
    """Never from the command line, where other users and the shell's history would see it."""
    typed = getpass.getpass("Token or password: ") if sys.stdin.isatty() else sys.stdin.readline()
    if not typed.strip():
        raise SetupError("No secret was given.", "Type it when asked, or pipe it in.")
    return typed.rstrip("\r\n")
