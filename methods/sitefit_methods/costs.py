"""How many numbers one honest fit takes from a site.

A site cannot tell an honest query from a steered one, so it answers only as much as one fit needs.
It learns how much by fitting its own rows alone: the pooled fit takes about as many steps.
"""

from collections.abc import Callable, Collection

from sitefit_methods import rounds
from sitefit_methods.interface import Place, SiteHalf
from sitefit_methods.method import Method
from sitefit_methods.queries import REFUSALS
from sitefit_protocol.facts import Cost


def cost_of_fit(
    method: Method, half: SiteHalf, place: Place, has_time: Callable[[], bool] = lambda: True
) -> Cost:
    """The trial is given up once `has_time` returns False."""
    effort = method.effort()
    once = effort.once + len(rounds.counts_of(method))
    if not effort.step:
        return Cost(likely=once, ample=once + effort.optional, longest=once + effort.optional)

    tried, is_telling = _trial(method, half, place, effort.step_names, has_time)
    usual = effort.usual_steps * effort.step
    spare = once + effort.optional + effort.spare_steps * effort.step
    # Other sites may refuse steps that this one answers, or have rows that need more of them.
    reserve = REFUSALS * effort.step
    if not is_telling:
        longest = spare + max(tried, usual + reserve)
        return Cost(likely=once + usual, ample=longest, longest=longest)
    is_alone = len(method.task.sites) < 2
    return Cost(
        likely=once + (tried if is_alone else min(tried, usual)),
        ample=spare + tried,
        longest=spare + tried + reserve,
    )


def cost_of_pooled_fit(method: Method) -> Cost:
    """From the study alone, since a small site's own fit says nothing about the pooled one."""
    effort = method.effort()
    once = effort.once + len(rounds.counts_of(method))
    steps = max(effort.usual_steps + effort.spare_steps + REFUSALS, effort.most_steps)
    longest = once + effort.optional + steps * effort.step
    return Cost(likely=once + effort.usual_steps * effort.step, ample=longest, longest=longest)


def _trial(
    method: Method,
    half: SiteHalf,
    place: Place,
    steps: Collection[str],
    has_time: Callable[[], bool],
) -> tuple[int, bool]:
    """The numbers in the steps of a fit to these rows, and whether they speak for the pooled fit.

    They do not if that fit fails, or says nothing about a column, such as a level that is absent.
    """
    numbers = 0
    try:
        solver = rounds.Solver(method)
        while solver.outcome is None and has_time():
            numbers += solver.size * (solver.query.step in steps)
            rounds.answer_in_memory(solver, [(half, place)])
    except Exception:  # whatever these rows alone do, the pooled ones may still fit
        return numbers, False
    found = solver.outcome.values if solver.outcome else {}
    return numbers, bool(found.get("converged")) and not found.get("aliased")
