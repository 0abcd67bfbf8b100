"""Reads the arguments of R's Surv()."""

from collections.abc import Sequence

from sitefit_methods.formula import arguments
from sitefit_methods.formula.syntax import (
    Brackets,
    Call,
    Chain,
    Constant,
    Node,
    Unary,
    refuse,
    spell,
)

_PLACE = "the formula"
_TYPES = ("right", "left", "interval", "counting", "interval2", "mstate")
_GIVEN = {"right": (2,), "counting": (3,), "mstate": (2, 3)}  # times and status


def plain_response(response: Node | None) -> Node | None:
    """Any Surv() as `Surv(time, status)` or `Surv(start, stop, status)`."""
    if not (isinstance(response, Call) and response.function == "Surv"):
        return response
    bound = _arguments(response)
    given = [bound[name] for name in ("time", "time2", "event") if name in bound]
    if "type" in bound:
        _check_type(arguments.text(bound["type"], _PLACE), len(given))
    if len(given) == 1:  # every row has the event
        given.append(Unary("!", Call("is.na", (given[0],))))
    *times, status = given
    if (origin := bound.get("origin", Constant(0.0))) != Constant(0.0):
        times = [Chain(_closed(time), (("-", _closed(origin)),)) for time in times]
    return Call("Surv", (*times, status))


def refuse_competing_events(response: Node | None, method: str, suited: Sequence[str]) -> None:
    """For a `method` that takes one event. `suited` are the methods that take several."""
    if not (isinstance(response, Call) and response.function == "Surv"):
        return
    written = arguments.text(_arguments(response).get("type", Constant("right")), _PLACE)
    if _types_meant_by(written) == ["mstate"]:
        advice = f"Write Surv(time, status == 1), or use {' or '.join(suited)}."
        refuse(_PLACE, f"{_named(written)} has several events, and {method} takes one", advice)


def _arguments(surv: Call) -> dict[str, Node]:
    return arguments.bind(surv, _PLACE, "time", "time2", "event", "type", "origin")


def _types_meant_by(written: str) -> list[str]:
    """R takes the start of a type's name for the whole."""
    return [written] if written in _TYPES else [k for k in _TYPES if k.startswith(written)]


def _named(written: str) -> str:
    return f"Surv() of type {spell(Constant(written))}"


def _check_type(written: str, given: int) -> None:
    kinds, named = _types_meant_by(written), _named(written)
    if len(kinds) != 1:
        refuse(_PLACE, f"there is no {named}", 'Use "right" or "counting".')
    if kinds[0] not in _GIVEN:
        problem = f"{named} is for events at unknown times, and each method here needs the time"
        refuse(_PLACE, problem, "Write Surv(time, status), or Surv(start, stop, status).")
    if given not in _GIVEN[kinds[0]]:
        usage = "start, stop, status" if kinds[0] == "counting" else "time, status"
        refuse(_PLACE, f"{named} has the wrong number of arguments", f"Give {usage}.")


def _closed(node: Node) -> Node:
    return Brackets(node) if isinstance(node, Chain | Unary) else node
