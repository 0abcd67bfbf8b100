"""How every command looks, ends and asks for a passphrase."""

import getpass
import io
import os
import sys
from typing import Any

import typer

from sitefit_protocol.errors import SetupError
from sitefit_protocol.start_up import collect_seldom
from sitefit_protocol.text import failure_text
from sitefit_protocol.version import VERSION

STYLE: dict[str, Any] = {
    "context_settings": {"help_option_names": ["-h", "--help"]},
    "add_completion": False,
    "no_args_is_help": True,
    "pretty_exceptions_enable": False,
    "rich_markup_mode": None,
}


def version_option(program: str) -> Any:
    def say(is_asked: bool) -> None:
        if is_asked:
            print(f"{program} {VERSION}")
            raise typer.Exit

    return typer.Option("--version", callback=say, is_eager=True, help="Show the version and exit.")


def run_command(app: typer.Typer) -> None:
    collect_seldom()
    # Windows would write to a file or a pipe in a code page that lacks most letters.
    is_utf8 = sys.platform == "win32" and not os.environ.get("PYTHONIOENCODING")
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):  # a name may be beyond the terminal's encoding
            stream.reconfigure(encoding="utf-8" if is_utf8 else None, errors="backslashreplace")
    try:
        app()
    except Exception as error:
        sys.exit(f"Error: {failure_text(error)}")


def ask_passphrase(*, twice: bool) -> str:
    if not sys.stdin.isatty():
        return sys.stdin.readline().rstrip("\r\n")
    typed = getpass.getpass("Passphrase: ")
    if twice and getpass.getpass("Again: ") != typed:
        raise SetupError("The two passphrases differ.", "Try again.")
    return typed
