"""What a rounded paper leaves of each value once follow-ups or interim runs are added to it.

    PYTHONPATH=tests OPENBLAS_NUM_THREADS=1 python -m leaks.asking_more [PATIENTS ...]

That prints the threat model's figures, and takes a few minutes for each size. The patients
are those of `rounded_paper` without the gross outlier, of whom a steward is warned.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial

import numpy as np
import pandas as pd

from leaks import rounded_paper, scenarios, slopes
from leaks.rounded_paper import ANALYSES, PLANTED
from sitefit_policies.rules.reruns import FEWEST_CHANGED
from sitefit_protocol.errors import FitError, StudyError
from support.plans import analysis
from support.sites_in_memory import Refusal

GRANT, RERUNS = 30, 12
PAPER = ("baseline", "linear_crude", "linear", "linear_with_bmi", "logistic", "cox", "stays")
_VARIABLES = scenarios.VARIABLES | {"male": {}}
_CUT_POINTS = {"age": range(44, 78, 2), "bmi": range(21, 35)}
_LEFT_SIDES = {
    "score": ("glm", {}),
    "died": ("glm", {"family": "binomial"}),
    "Surv(time, died)": ("cox", {}),
}
_TARGETS_TRIED = 12
_DRAWS = 10
# The paper has no quartiles and no concordance. Those move in jumps, which look like steep slopes.
_ANALYSES = ANALYSES | {
    "baseline": analysis(
        "table", ANALYSES["baseline"]["formula"], by="treated == 1", quartiles=False
    ),
    "cox": analysis("cox", ANALYSES["cox"]["formula"], ph_test="log"),
}


@cache
def patients(size, draw=0):
    rows = rounded_paper.patients(size, draw).assign(record=range(size))
    rows.loc[PLANTED["aged 130"], "age"] = 70.0
    return rows


def paper(names, **more):
    study = scenarios.plan({name: _ANALYSES[name] for name in names}, version=3, **more)
    return study._spec.replace(variables=_VARIABLES)


def _condition(random):
    if random.random() < 0.25:
        return f"{random.choice(['treated', 'male'])} == {random.integers(2)}"
    name = random.choice(list(_CUT_POINTS))
    return f"{name} {random.choice(['>=', '<'])} {random.choice(_CUT_POINTS[name])}"


def random_follow_up(random, left_sides=tuple(_LEFT_SIDES), with_cut_terms=0.3):
    where = _condition(random) if random.random() < 0.5 else ""
    if random.random() < 0.15:
        return analysis(
            "table", "~ age + score + bmi", where, by=_condition(random), quartiles=False
        )
    free = [e for e in ("treated", "male", "age", "bmi", "dialysis") if f"{e} ==" not in where]
    terms = [*random.choice(free, random.integers(1, 4), replace=False)]
    while random.random() < with_cut_terms and len(terms) < 5:
        terms.insert(0, f"I({_condition(random)})")
    joined = (" * " if len(terms) == 2 and random.random() < 0.4 else " + ").join(terms)
    left = random.choice(left_sides)
    return analysis(_LEFT_SIDES[left][0], f"{left} ~ {joined}", where, **_LEFT_SIDES[left][1])


class Reader:
    """An investigator who has the paper's results, and asks follow-ups of one site in memory."""

    def __init__(self, size, names=PAPER, draw=0):
        self.rows, self._paper = patients(size, draw), paper(names)
        self._spreads = rounded_paper.spreads_of(self.rows)
        self._sites, self.refused = slopes.RecordingSites([self.rows]), 0
        self._planned = [*map(self._slopes_of, self._sites.run(self._paper).values())]
        self._before = dict(self._sites.sites[0].released)

    def forget_follow_ups(self):
        self._sites.sites[0].released, self.refused = dict(self._before), 0

    def ask(self, follow_up):
        """Its `ReleasedAnalysis`, or None if it is refused or cannot be fitted."""
        try:
            study = self._paper.replace(follow_ups={"asked": follow_up})
            found = self._sites.run(study, only=["asked"])["asked"]
        except (StudyError, FitError):
            return None
        self.refused += isinstance(found, Refusal)
        return None if isinstance(found, Refusal) else found

    def left_of_each_patient(self, found=()):
        return slopes.left_by([*self._planned, *found], self._spreads).by_row

    def least_left(self, found=()):
        return self.left_of_each_patient(found).min()

    def after_random_follow_ups(self, random, **kinds):
        self.forget_follow_ups()
        found = {}
        while len(found) < GRANT:
            asked = random_follow_up(random, **kinds)
            if str(asked) not in found and (answer := self.ask(asked)):
                found[str(asked)] = self._slopes_of(answer)
        return self.least_left(found.values())

    def after_aimed_follow_ups(self, random, pool_size, **kinds):
        """Each is the one of the pool that tells most about one value, and is not refused.

        The reader knows every candidate's slopes beforehand, and never has the plan suspended.
        """
        pool = []
        while len(pool) < pool_size:
            self.forget_follow_ups()
            asked = random_follow_up(random, with_cut_terms=0.7, **kinds)
            if asked not in (each for each, _ in pool) and (answer := self.ask(asked)):
                pool.append((asked, self._slopes_of(answer)))
        everything = slopes.left_by([e for _, e in pool], self._spreads)
        targets = np.argsort(np.concatenate([*everything.by_variable.values()]))[:_TARGETS_TRIED]
        unhindered = partial(self._aimed_at, pool=pool, is_answered=lambda asked: True)
        target = min(targets, key=lambda each: self.least_left(unhindered(each)))
        self.forget_follow_ups()
        found = self._aimed_at(target, pool=pool, is_answered=self.ask)
        return self.least_left(found), len(found)

    def _aimed_at(self, target, *, pool, is_answered):
        def told(covariance, each):
            """By how much the result would lessen the covariance of all the values."""
            scaled = each.matrix / each.errors
            seen = covariance @ scaled
            return seen, np.linalg.solve(scaled.T @ seen + np.eye(seen.shape[1]), seen.T)

        covariance, found, left = np.eye(len(self._planned[0].matrix)), [], list(pool)
        for each in self._planned:
            covariance -= np.matmul(*told(covariance, each))
        while left and len(found) < GRANT:
            parts = [told(covariance, each) for _, each in left]
            best = int(np.argmax([seen[target] @ gain[:, target] for seen, gain in parts]))
            asked, each = left.pop(best)
            if is_answered(asked):
                covariance -= np.matmul(*parts[best])
                found.append(each)
        return found

    def _slopes_of(self, released):
        return slopes.slopes_of(released, self._spreads)


def after_interim_runs(size, names=PAPER, months=RERUNS):
    """What is left of each patient's values after the interim runs and a final run.

    Each month adds the fewest patients that the rule allows. They come from the end of another
    draw, so that none of them is planted and their record numbers are new.
    """
    newcomers = patients(2 * months * FEWEST_CHANGED + size, draw=1)[-months * FEWEST_CHANGED :]
    everyone = pd.concat([patients(size), newcomers], ignore_index=True)
    spreads, study = rounded_paper.spreads_of(everyone), paper(names, reruns=months)
    sites, found = slopes.RecordingSites([None]), []
    for month in (*range(months + 1), "final"):
        count = len(everyone) if month == "final" else size + month * FEWEST_CHANGED
        sites.sites[0].rows = everyone[:count]
        for released in sites.run(study, final=month == "final").values():
            assert not isinstance(released, Refusal), (month, str(released))
            each = slopes.slopes_of(released, spreads)
            by_row = each.matrix.reshape(len(spreads), count, -1)
            padded = np.pad(by_row, ((0, 0), (0, len(everyone) - count), (0, 0)))
            found.append(each._replace(matrix=padded.reshape(-1, by_row.shape[2])))
    return slopes.left_by(found, spreads).by_row


def _with_follow_ups(size):
    reader, random = Reader(size), np.random.default_rng(0)
    at_random = reader.after_random_follow_ups(random)
    aimed, answered = reader.after_aimed_follow_ups(random, pool_size=150)
    return f"{reader.least_left():.2f} | {at_random:.2f} | {aimed:.2f}, after {answered}"


def _left_by_the_paper_alone(size, draw):
    return Reader(size, draw=draw).left_of_each_patient()


def _least_and_count_under_bar(left):
    count = np.count_nonzero(left < slopes.BAR)
    return f"{left.min():.2f}, with {count} of {left.size:,} under the bar"


def main(sizes):
    print("| Patients | The paper | Random follow-ups | Aimed follow-ups | Interim runs |")
    print("|---|---|---|---|---|")
    with ProcessPoolExecutor() as pool:
        jobs = [
            (pool.submit(_with_follow_ups, n), pool.submit(after_interim_runs, n)) for n in sizes
        ]
        for size, (follow_ups, interim) in zip(sizes, jobs, strict=True):
            after_reruns = _least_and_count_under_bar(interim.result())
            print(f"| {size:,} | {follow_ups.result()} | {after_reruns} |", flush=True)
        for size in sizes:
            left = np.array(
                [*pool.map(partial(_left_by_the_paper_alone, size), range(1, _DRAWS + 1))]
            )
            found = _least_and_count_under_bar(left)
            print(f"The paper, on {_DRAWS} other draws of {size:,} patients: {found}")
            print("The least in each draw:", *(f"{e.min():.2f} (row {e.argmin()})" for e in left))


if __name__ == "__main__":
    main([*map(int, sys.argv[1:])] or (120, 300))
