"""Says why a statistic is missing from a survival curve or a cumulative incidence."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

from sitefit._curves.groups import GroupCurve, GroupCurves, named
from sitefit_methods.curves.follow_up import CurveDefinition
from sitefit_protocol.study import Task

_TESTS = {
    "logrank": "The log-rank test",
    "stratified_logrank": "The log-rank test stratified by site",
    "gray": "Gray's test",
}
_EVENTS_WITHHELD = (
    "The number of events is withheld for {}, because it is very small or would reveal a number "
    "that is."
)
_NOT_FOLLOWED = (
    "There is no estimate for {} at the last times, because nobody was followed that long."
)
_AT_RISK_WITHHELD = (
    "A number at risk is withheld where it is very small, or where very few patients have left "
    "since the last one shown."
)

# Which groups lack a statistic, and the sentence that says why. Their names go in the braces.
_Reason = tuple[Callable[[GroupCurve], object], str]


class Note(NamedTuple):
    keys: tuple[str, ...]  # of the result's values, under which something is missing
    text: str


def missing_statistics(task: Task, values: Mapping[str, Any], curves: GroupCurves) -> list[Note]:
    """A sentence for each reason that applies."""
    sentences = []
    if withheld := [each for each in curves.groups if each.values["n"] is None]:
        sentences.append(
            f"Every figure is withheld for {named(withheld)}, because a group has very few "
            "patients. The next smallest groups are withheld with it, so that subtraction does not "
            "give its size."
        )
    reasons = [*(_about_step_curves if curves.events_per_step else _about_points)(curves)]
    reasons += _about_intervals(curves)
    if curves.is_exact:
        reasons += _about_medians(task, values, curves)
        reasons += _about_summaries()
    shown = [each for each in curves.groups if each.values["n"] is not None]
    for is_lacking, sentence in reasons:
        if lacking := [*filter(is_lacking, shown)]:
            sentences.append(sentence.format(named(lacking)))
    notes = [Note(("curves",), each) for each in sentences]
    if curves.is_exact:
        notes += (Note(("risk_table",), each) for each in _about_numbers_at_risk(values, curves))
        notes += _about_tests(values)
        if lacking_ratio := [
            e["label"] for e in values.get("hazard_ratios", ()) if e["log"] is None
        ]:
            text = (
                f"There is no hazard ratio for {', '.join(lacking_ratio)}: that group or the first "
                "has no event while the other is at risk."
            )
            notes.append(Note(("hazard_ratios",), text))
    elif curves.events_per_step:
        notes += (Note(("curves",), each) for each in _about_counts_on_grid(curves))
    return notes


def _hides_events(group: GroupCurve) -> bool:
    return group.values["n_events"] is None


def _about_step_curves(curves: GroupCurves) -> Iterator[_Reason]:
    """No point of such a curve is hidden, but it ends early or is absent altogether."""
    if not curves.is_exact:
        yield (
            lambda group: len(group.estimates) < len(group.values["time"]),
            _NOT_FOLLOWED,
        )
        return
    yield _hides_events, _EVENTS_WITHHELD
    yield (
        lambda group: _hides_events(group) and group.estimates,
        "The curve for {} ends where it last moved, because its later course would give a withheld "
        "number of events away. To see all of it, merge the groups that have few events.",
    )
    yield (
        lambda group: not group.estimates,
        "There is no curve for {}, because of too few events or too few patients at risk.",
    )


def _about_counts_on_grid(curves: GroupCurves) -> Iterator[str]:
    yield (
        "The numbers of events and of censored patients in each group are not released, because "
        "an interval of the grid may hold very few."
    )
    if any(None in each.values["at_risk"] for each in curves.groups):
        yield _AT_RISK_WITHHELD


def _about_points(curves: GroupCurves) -> Iterator[_Reason]:
    def lacks_estimate(group: GroupCurve) -> bool:
        is_empty = not (group.values["time"] or group.values["n_events"] == 0)
        return is_empty or len(group.estimates) + len(group.unfollowed) < len(group.values["time"])

    yield _hides_events, _EVENTS_WITHHELD
    yield (
        lambda group: (
            _hides_events(group) and (lacks_estimate(group) or group.values["hidden_medians"])
        ),
        "Estimates, numbers at risk and medians are withheld for {} wherever they would give a "
        "withheld number of events away. To see them, merge the groups that have few events.",
    )
    events = "events" if curves.is_survival else "events of this cause, or of competing causes,"
    yield (
        lambda group: lacks_estimate(group) and (group.estimates or not _hides_events(group)),
        f"Estimates are withheld for {{}} wherever very few {events} have happened since the last "
        "time shown, either at all sites together or without one of them.",
    )
    yield (
        lambda group: not group.values["time"] and group.values["n_events"] == 0,
        "There is no estimate for {}, because no event happened.",
    )
    if not curves.is_exact:  # an exact curve has a warning of its own for this
        yield lambda group: group.unfollowed, _NOT_FOLLOWED


def _about_intervals(curves: GroupCurves) -> Iterator[_Reason]:
    def lacks_interval(group: GroupCurve, *, at_one: bool) -> bool:
        found = group.estimates.values()
        is_weighted_steps = bool(curves.events_per_step and not curves.is_exact)
        return any(
            e.lower is None and (is_weighted_steps and e.value == 1) == at_one for e in found
        )

    yield (
        lambda group: lacks_interval(group, at_one=True),
        "The curve for {} has no interval until it first moves.",
    )
    at_zero = (
        "Where survival has fallen to 0 for {}, it has no standard error or interval, because "
        "their formula then divides by zero."
        if curves.is_survival
        else "Where the incidence is still 0 for {}, it has no interval, because that is worked "
        "out from its logarithm."
    )
    yield lambda group: lacks_interval(group, at_one=False), at_zero


def _about_medians(task: Task, values: Mapping[str, Any], curves: GroupCurves) -> Iterator[_Reason]:
    def is_not_reached(group: GroupCurve, *keys: str) -> bool:
        hidden = group.values["hidden_medians"]
        return any(group.values[key] is None and key not in hidden for key in keys)

    def passes_half(group: GroupCurve) -> bool:
        levels = (each.value for each in group.estimates.values())
        return any(each <= 0.5 if curves.is_survival else each >= 0.5 for each in levels)

    reach = "fall to 50%" if curves.is_survival else "rise to 50%"
    curve = "exact curve" if curves.events_per_step else "curve"
    yield (
        lambda group: is_not_reached(group, "median"),
        f"The median is not reached for {{}}, because the {curve} does not {reach}.",
    )
    yield (
        lambda group: (
            curves.events_per_step and is_not_reached(group, "median") and passes_half(group)
        ),
        "The step curve for {} gets there only through its rounding.",
    )
    yield (
        lambda group: is_not_reached(group, "median_lower", "median_upper"),
        "A limit of the median's interval is not reached for {}, because that edge of the "
        f"{curve}'s 95% interval does not {reach}.",
    )
    why = "very few events happened by then, or very few patients were still at risk"
    if not CurveDefinition(task, values.get("cause")).may_tell_times:
        why = "the time is made from several variables, and so could spell out a patient's values"
    yield (
        lambda group: group.values["hidden_medians"] and not _hides_events(group),
        f"The median or a limit of its interval is withheld for {{}}, because {why}.",
    )


def _about_summaries() -> Iterator[_Reason]:
    yield (
        lambda group: group.values.get("restricted_mean", 0) is None,
        "There is no restricted mean for {}, because very few events happened by that time, very "
        "few patients were followed so long, or it would give a withheld figure away.",
    )
    yield (
        lambda group: group.values.get("rate", 0) is None,
        "There is no rate for {}, because its number of events is withheld.",
    )


def _about_numbers_at_risk(values: Mapping[str, Any], curves: GroupCurves) -> Iterator[str]:
    table = values["risk_table"]
    # A group that has no rows, or whose size is withheld, has no numbers at risk for that reason.
    shown = [at for at, each in enumerate(values["curves"]) if each["n"]]
    counts = [table["at_risk"][at] for at in shown]
    if not curves.events_per_step:  # a step curve has numbers at risk only at the table's times
        counts += (values["curves"][at]["at_risk"] for at in shown)
    if any(None in each for each in counts):
        yield _AT_RISK_WITHHELD
    if "at_start" in table:
        if any(table["at_start"][at] is None for at in shown):
            yield (
                "A number at risk at time 0 is withheld where very few patients start then, or "
                "very few start later."
            )
    elif curves.has_late_entry:  # a result that was saved with release 9030c99
        yield (
            "The numbers at risk at time 0 are not given, because a site ran a release of sitefit "
            "that does not count them for patients who may enter late."
        )


def _about_tests(values: Mapping[str, Any]) -> Iterator[Note]:
    tests = {key: values[key] for key in _TESTS if key in values}
    if None in tests.values():
        yield Note(
            tuple(tests),
            "The tests between the groups are withheld, because a group's size or number of events "
            "is, and a test would give it away.",
        )
    for key, test in tests.items():
        if test and test["p"] is None:
            where = " at the same site" * (key == "stratified_logrank")
            yield Note(
                (key,),
                f"{_TESTS[key]} has no result, because no event happened while patients of two "
                f"groups were at risk{where}.",
            )
    if tests and "cause" in values and "gray" not in values:
        yield Note(
            ("gray",),
            "Gray's test is not given, because it is not defined for patients who enter late.",
        )
