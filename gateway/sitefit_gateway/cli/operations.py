"""Commands that keep a site healthy over the years."""

from collections.abc import Callable

COMMANDS: tuple[Callable[..., None], ...] = ()
