"""Reads the arguments of R's Surv()."""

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

WITH_CAUSES = ("cumulative-incidence", "fine-gray")  # the methods whose status has several events

_PLACE = "the formula"
_TYPES = ("right", "left", "interval", "counting", "interval2", "mstate")
_GIVEN = {"right": (2,), "counting": (3,), "mstate": (2, 3)}  # times and status


def plain_response(response: Node | None, method: str) -> Node | None:
    """Any Surv() as `Surv(time, status)` or `Surv(start, stop, status)`."""
    if not (isinstance(response, Call) and response.function == "Surv"):
        return response
    bound = arguments.bind(response, _PLACE, "time", "time2", "event", "type", "origin")
    given = [bound[name] for name in ("time", "time2", "event") if name in bound]
    if "type" in bound:
        _check_type(arguments.text(bound["type"], _PLACE), len(given), method)
    if len(given) == 1:  # every row has the event
        given.append(Unary("!", Call("is.na", (given[0],))))
    *times, status = given
    if (origin := bound.get("origin", Constant(0.0))) != Constant(0.0):
        times = [Chain(_closed(time), (("-", _closed(origin)),)) for time in times]
    return Call("Surv", (*times, status))


def _check_type(written: str, given: int, method: str) -> None:
    kinds = [written] if written in _TYPES else [k for k in _TYPES if k.startswith(written)]
    named = f"Surv() of type {spell(Constant(written))}"
    if len(kinds) != 1:
        refuse(_PLACE, f"there is no {named}", 'Use "right" or "counting".')
    if kinds[0] not in _GIVEN:
        problem = f"{named} is for events at unknown times, and each method here needs the time"
        refuse(_PLACE, problem, "Write Surv(time, status), or Surv(start, stop, status).")
    if kinds[0] == "mstate" and method not in WITH_CAUSES:
        advice = f"Write Surv(time, status == 1), or use {' or '.join(WITH_CAUSES)}."
        refuse(_PLACE, f"{named} has several events, and {method} takes one", advice)
    if given not in _GIVEN[kinds[0]]:
        usage = "start, stop, status" if kinds[0] == "counting" else "time, status"
        refuse(_PLACE, f"{named} has the wrong number of arguments", f"Give {usage}.")


def _closed(node: Node) -> Node:
    return Brackets(node) if isinstance(node, Chain | Unary) else node
