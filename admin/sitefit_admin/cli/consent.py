"""Asking a steward at the command line to accept a warning, before the act that carries it."""

import sys
from typing import Annotated

import typer

from sitefit_protocol.errors import SetupError
from sitefit_runtime.calls import ACCEPTED_IN_ADVANCE, NOT_ASKED, Consent

AcceptExposure = Annotated[
    bool,
    typer.Option(
        "--accept-exposure",
        help="Accept any warning that patients' values could be worked out, without being asked.",
    ),
]


def consent_to(warning: str, *, is_accepted_in_advance: bool) -> Consent:
    """Call this once `warning` is printed. It is empty if there is nothing to accept."""
    if is_accepted_in_advance:
        return ACCEPTED_IN_ADVANCE
    # A script that captures the output would wait for ever at a question which nobody sees.
    if not (sys.stdin.isatty() and sys.stdout.isatty()):
        if warning:
            print("There is no terminal, so nobody is asked to accept this risk.", flush=True)
        return NOT_ASKED
    if warning:
        print("Do you accept the risk to patients' values? [y/N] ", end="", flush=True)
        if sys.stdin.readline().strip().lower() not in ("y", "yes"):
            raise SetupError(
                "The warning is not accepted, so nothing was done.",
                "To accept it, run the command again and answer yes.",
            )
    return Consent("asked", warning)
