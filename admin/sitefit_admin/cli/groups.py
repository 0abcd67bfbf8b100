"""Groups of commands. `--home` may stand before, between or after a command's words."""

import inspect
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from sitefit_terminal.commands import STYLE

Command = TypeVar("Command", bound=Callable[..., Any])

_Home = Annotated[Path | None, typer.Option(metavar="DIR", help="The site's folder.")]


class Group(typer.Typer):
    """The site's folder ends up in `context.obj`. The last `--home` on the line wins."""

    def __init__(self, about: str) -> None:
        super().__init__(help=about, callback=_choose_home, **STYLE)

    def command(self, name: str | None = None, **options: Any) -> Callable[[Command], Command]:
        register = super().command(name, **options)

        def add(function: Command) -> Command:
            register(_with_home(function))
            return function

        return add


def _choose_home(context: typer.Context, home: _Home = None) -> None:
    if home is not None:
        context.obj = home.expanduser()


def _with_home(function: Callable[..., Any]) -> Callable[..., Any]:
    """Typer reads a command's options from its signature, so `home` is added there."""

    @wraps(function)
    def command(context: typer.Context, home: Path | None, **arguments: Any) -> Any:
        _choose_home(context, home)
        return function(context, **arguments)

    own = inspect.signature(function).parameters.values()
    home = inspect.signature(_choose_home).parameters["home"]
    command.__annotations__ = function.__annotations__ | {"home": _Home}
    command.__signature__ = inspect.Signature([*own, home])  # type: ignore[attr-defined]
    return command
