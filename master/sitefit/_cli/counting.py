"""The command that counts patients in a catalogue."""

import json
from pathlib import Path
from typing import Annotated

import typer

from sitefit._cli.fitting import AsJson, Timeout
from sitefit_protocol.limits import ROUND_SECONDS


def count(
    catalogue: Annotated[Path, typer.Argument(help="A plan with variables and no analyses.")],
    where: Annotated[
        str, typer.Argument(metavar="[FILTER]", help="Without it, all patients count.")
    ] = "",
    missing: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="Also count this variable's missing values."),
    ] = None,
    all_missing: Annotated[
        bool, typer.Option("--all-missing", help="Do so for every variable. Each costs a count.")
    ] = False,
    as_json: AsJson = False,
    timeout: Timeout = ROUND_SECONDS,
) -> None:
    """Count roughly how many patients of an approved catalogue meet a filter.

    Example: sitefit count catalogue.toml "age >= 65 & !is.na(stage)" --missing bmi
    """
    import sitefit

    loaded = sitefit.Study.load(catalogue)
    found = sitefit.count(loaded, where, missing=all_missing or missing or (), timeout=timeout)
    print(json.dumps(found.to_dict()) if as_json else found.summary())
