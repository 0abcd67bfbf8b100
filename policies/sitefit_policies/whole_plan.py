"""Judges a plan's analyses side by side, with the verdicts that they would get one after another.

Checks 1 to 3 of `judge` look at one analysis alone, so all analyses share those rounds. Checks 4 to
8 compare an analysis with those ahead of it in the plan, and so depend on their verdicts. These
checks are made in passes:

- In the first pass, every analysis is judged as if all those ahead of it were released whole. For
  most plans that is what happens, and one pass is all.
- A verdict stands only if every analysis ahead of it got the verdict that was expected. So the
  verdicts stand up to the first surprise, and the analyses behind that one get another pass, in
  which the verdicts just found are expected.

Example. `fewer` is refused, since it has one patient less than `all`. `twin` has the same patients
as `fewer`, so it seems to add nothing new and passes the first pass. But that verdict does not
stand. In the second pass, `twin` is judged beside `all` alone, and is refused too.

Each pass settles at least one analysis. All sites hear the same verdicts, so they make the same
passes.
"""

from collections.abc import Generator, Mapping
from itertools import takewhile
from typing import Any, TypeAlias, TypeVar

from sitefit_policies.history.earlier import ScreenedAnalysis
from sitefit_policies.judge import AddUp, Admission, Judge, Judging, Refused, Request

_T = TypeVar("_T")

# It yields a request for each of some analyses, by name, and is sent the answers likewise. Either
# all the requests are for a round with the other sites, or none is.
JudgingPlan: TypeAlias = Generator[dict[str, Request], Mapping[str, Any], _T]
Verdicts: TypeAlias = dict[str, Admission | Refused]


def judge_plan(judges: Mapping[str, Judge]) -> JudgingPlan[Verdicts]:
    """`judges` are in the plan's order, and so are the verdicts."""
    own_rows = yield from _side_by_side({name: each.own_rows() for name, each in judges.items()})
    verdicts: Verdicts = {n: each for n, each in own_rows.items() if isinstance(each, Refused)}
    passed = {n: each for n, each in own_rows.items() if not isinstance(each, Refused)}

    # What each analysis is expected to release. None means that it is expected to be refused.
    expected: dict[str, ScreenedAnalysis | None] = {n: each.analysis for n, each in passed.items()}
    unsettled = list(passed)
    while unsettled:
        verdicts |= yield from _side_by_side(
            {
                name: judges[name].beside_earlier_results(passed[name], _ahead_of(name, expected))
                for name in unsettled
            }
        )
        surprises = []
        for name in unsettled:
            if isinstance(its_model := verdicts.get(judges[name].uses_fit_of), Refused):
                verdicts[name] = its_model  # it cannot run without that fit
            verdict = verdicts[name]
            released = None if isinstance(verdict, Refused) else verdict.analysis
            if _effect_on_later_ones(released) != _effect_on_later_ones(expected[name]):
                surprises.append(name)
            expected[name] = released
        unsettled = unsettled[unsettled.index(surprises[0]) + 1 :] if surprises else []
    return {name: verdicts[name] for name in judges}


def _ahead_of(name: str, expected: Mapping[str, ScreenedAnalysis | None]) -> list[ScreenedAnalysis]:
    """The nearest comes first."""
    ahead = [expected[each] for each in takewhile(lambda each: each != name, expected)]
    return [each for each in reversed(ahead) if each]


def _effect_on_later_ones(released: ScreenedAnalysis | None) -> object:
    """Whether it is released, and which of its totals are withheld. All sites know this alike."""
    if released is None:
        return None
    withheld = released.release.withheld
    return withheld.digits, withheld.by_group, withheld.overall


def _side_by_side(checks: Mapping[str, Judging[_T]]) -> JudgingPlan[dict[str, _T | Refused]]:
    """A round with the other sites is asked for only when every analysis is waiting for one."""
    ended: dict[str, _T | Refused] = {}
    waiting: dict[str, Request] = {}
    answers: Mapping[str, Any] = dict.fromkeys(checks)
    while True:
        for name, answer in answers.items():
            waiting.pop(name, None)
            if isinstance(answer, Refused):
                ended[name] = answer
                continue
            try:
                waiting[name] = checks[name].send(answer)
            except StopIteration as finished:
                ended[name] = finished.value
        if not waiting:
            return {name: ended[name] for name in checks}
        at_this_site: dict[str, Request]
        at_this_site = {name: each for name, each in waiting.items() if not isinstance(each, AddUp)}
        answers = yield at_this_site or {name: waiting[name] for name in checks if name in waiting}
