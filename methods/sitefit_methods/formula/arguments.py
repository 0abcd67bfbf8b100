"""Matches a call's arguments to its function's parameters, as R does."""

from sitefit_methods.formula.syntax import Call, Constant, Node, refuse, spell


def bind(call: Call, place: str, *parameters: str, required: int = 1) -> dict[str, Node]:
    """By whole name, then by the start of just one name, then by position."""
    bound = {name: value for name, value in call.named if name in parameters}
    unnamed = [name for name in parameters if name not in bound]
    for start, value in call.named:
        matches = [name for name in unnamed if name.startswith(start)]
        if start not in parameters and len(matches) == 1:
            bound[matches[0]] = value
    free = [name for name in parameters if name not in bound]
    fits = len(bound) == len(call.named) and len(call.arguments) <= len(free)
    bound |= zip(free, call.arguments, strict=False)
    if not fits or set(parameters[:required]) - set(bound):
        usage = f"{call.function}({', '.join(parameters)})"
        refuse(place, f"the arguments of {spell(call)} do not fit {usage}")
    return bound


def listed(call: Call, place: str, *options: str) -> tuple[tuple[Node, ...], dict[str, Node]]:
    """Of a function of any number of variables. Its options need their whole names."""
    given = dict(call.named)
    if not call.arguments or len(given) < len(call.named) or given.keys() - set(options):
        problem = f"{call.function}() takes one or more variables, and {', '.join(options)}"
        refuse(place, problem)
    return call.arguments, given


def flag(node: Node | None, place: str, *, default: bool = False) -> bool:
    if node is None:
        return default
    if not (isinstance(node, Constant) and isinstance(node.value, bool)):
        refuse(place, f"{spell(node)} must be TRUE or FALSE")
    return node.value


def text(node: Node, place: str) -> str:
    if not (isinstance(node, Constant) and isinstance(node.value, str)):
        refuse(place, f"{spell(node)} must be text in quotes")
    return node.value


def whole(node: Node, place: str, allowed: range, what: str) -> int:
    if not (isinstance(node, Constant) and node.value in allowed):
        refuse(place, f"{what} must be a whole number from {allowed[0]} to {allowed[-1]}")
    return int(node.value)
