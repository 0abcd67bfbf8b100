"""The methods that the builder offers, in the order of its list."""

from sitefit_methods.registry import methods, wording_of
from sitefit_methods.wording import Heading, Wording


def offers() -> dict[str, Wording]:
    """Each method's wording, by its name."""

    def place(method: str) -> tuple[int, int]:
        form = wording_of(method).form
        return list(Heading).index(form.heading), form.position

    return {method: wording_of(method) for method in sorted(methods(), key=place)}


def offers_for_follow_ups(*, is_rounded: bool = False) -> dict[str, Wording]:
    """With every digit, it leaves out the methods whose every analysis a steward must read."""
    if is_rounded:
        return offers()
    return {method: each for method, each in offers().items() if each.form.is_offered_as_follow_up}
