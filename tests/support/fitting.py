"""Fits a study in memory, with a real profile's rules, its budget and fixed-point sums."""

import base64
from collections import Counter
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from sitefit_methods import registry, rounds
from sitefit_methods.costs import cost_of_fit
from sitefit_methods.interface import Place, SiteHalf, Table
from sitefit_policies.facts.records import Evidence
from sitefit_policies.screening import Screening, ScreeningStep, Thresholds
from sitefit_policies.withheld import Hiding
from sitefit_protocol import fixedpoint
from sitefit_protocol.cards import SiteCard
from sitefit_protocol.errors import DataError, SiteRefused
from sitefit_protocol.outcome import Outcome
from sitefit_protocol.study import study_from_dict
from sitefit_runtime.profiles import load_profile

LEVELS = {"sex": {"levels": ["F", "M"]}, "stage": {"levels": ["I", "II", "III"]}}


@dataclass
class Fit:
    outcome: Outcome
    rounds: int
    refusals: Counter
    budget_used: float  # at the site where it is highest

    def __getitem__(self, key):
        return self.outcome.values[key]

    def array(self, key):
        return np.array(self[key], dtype=float)


def study(method, formula="", *, where="", variables=LEVELS, sites=0, **options):
    content = {"title": "Test", "method": method, "formula": formula, "where": where}
    spec = study_from_dict(content | {"variables": variables, "options": options})
    return spec.replace(sites=[*map(card, range(sites))]) if sites else spec


def method_of(spec):
    return registry.method_for(spec.task())


def card(index):
    key = base64.urlsafe_b64encode(bytes([index + 1] * 32)).decode().rstrip("=")
    return SiteCard(
        name=f"site {index}", signing_key=key, audit_key=key, url="https://localhost", tls_pin=""
    )


def patients(seed, rows=300):
    """The columns that every method's example uses, and some more."""
    random = np.random.default_rng(seed)
    frame = pd.DataFrame(
        {
            "age": random.normal(60, 10, rows).round(1),
            "sex": random.choice(["F", "M"], rows),
            "stage": random.choice(["I", "II", "III"], rows),
            "treated": random.integers(0, 2, rows),
            "marker": random.lognormal(0, 0.7, rows).round(3),
            "w": random.uniform(0.5, 2, rows).round(2),
            "id": random.permutation(rows) // 3,
        }
    )
    risk = 0.03 * (frame.age - 60) - 0.5 * frame.treated + 0.4 * np.log(frame.marker)
    risk += 0.5 * (frame.stage == "III")
    death, leaving = random.exponential(30 * np.exp(-risk)), random.uniform(0, 90, rows)
    frame["time"] = np.ceil(np.minimum(death, leaving))
    frame["status"] = (death <= leaving).astype(int)
    frame["start"] = np.floor(frame.time * random.uniform(-0.5, 0.9, rows).clip(0))
    frame["response"] = (random.logistic(size=rows) < risk - 0.5).astype(int)
    frame["visits"] = random.poisson(3 * np.exp(risk / 2))
    frame["cost"] = random.gamma(5, 40 * np.exp(risk / 3)).round(2)
    return frame


def split(frame, sites=2):
    return [frame.iloc[start::sites] for start in range(sites)]


def table(frame, needs, position=0):
    """Columns as a source delivers them."""
    columns = {}
    for need in needs:
        column = frame[need.name]
        if need.kind == "number":
            try:
                columns[need.name] = np.array(column, dtype=float)
            except ValueError:
                raise DataError(f"{need.name} holds text.") from None
            continue
        levels = need.levels or column.dropna().astype(str).unique()
        codes = column.astype(str).map({level: i for i, level in enumerate(levels)})
        if (codes.isna() & column.notna()).any():
            raise DataError(f"{need.name} holds an undeclared level.")
        columns[need.name] = np.array(codes, dtype=float)
    return Table(len(frame), columns, position)


@cache
def profile(name):
    return load_profile(name, Path())


class Site(NamedTuple):
    """One site's rows for a single study, with what its own screening finds in them."""

    half: SiteHalf
    place: Place
    screened: ScreeningStep


def site(method, frame, position=0, policy="standard"):
    rules, rows = profile(policy), table(frame, method.needs, position)
    place = Place(position, rules.cell.minimum, method.scope)
    with np.errstate(all="ignore"):
        declared, thresholds = method.declare(rows), Thresholds(rules.limits(), rules.limits())
        screened = Screening(declared, None, method.scope, thresholds).run_alone()
        return Site(method.site(rows, place), place, screened)


def findings(own, policy="standard", cost=None, budget=0):
    """What each broken rule tells the steward of that `Site`."""
    evidence = Evidence(own.screened.end.size, own.screened.facts, 3, (), {}, None, cost, budget)
    verdicts = profile(policy).verdicts(evidence, {}, own.place.scope)
    return {each.rule: " ".join(each.findings) for each in verdicts if each.findings}


def approved_budget(method, own, policy, waived):
    cost = cost_of_fit(method, own.half, own.place)
    budget = profile(policy).budget_for(own.screened.end.size, cost, None, waived, method.scope)
    for rule, text in findings(own, policy, None if waived else cost, budget).items():
        raise SiteRefused(text, code=rule)
    return budget


def fit(spec, frames, policy="standard", *, as_first_release=False):
    """Nothing is withheld, and with no policy nothing is refused either.

    The first release did not work out a fit's cost."""
    method = method_of(spec)
    sites = [site(method, frame, at, policy or "standard") for at, frame in enumerate(frames)]
    waived = ["queries"] * as_first_release
    budgets = [approved_budget(method, each, policy, waived) for each in sites if policy]
    spent = np.zeros(len(sites))
    held = min(each.screened.end.size.held for each in sites)
    sites = [(each.half.under(_hiding(each, policy)), each.place) for each in sites]
    solver, asked, released, refusals = rounds.Solver(method), 0, 0, Counter()
    while solver.outcome is None:
        asked += 1
        released += solver.size
        shares = [rounds.share(half, place, solver.query) for half, place in sites]
        objections = [
            (profile(policy).query_refused_by(facts, ()) if policy else "")
            if fixedpoint.fits(values)
            else "range"
            for values, facts in shares
        ]
        spent += [solver.size * (not objection) for objection in objections]
        if policy and (spent > budgets).any():
            if not as_first_release and solver.end_early():
                break
            raise SiteRefused("The budget is spent.", code="budget")
        refusals.update(set(filter(None, objections)))
        if any(objections):
            solver.advance(None)
        else:
            solver.advance(sum(fixedpoint.decode(fixedpoint.encode(each)) for each, _ in shares))
    return Fit(solver.outcome, asked, refusals, released / max(held, 1))


def _hiding(own, policy):
    return Hiding(profile(policy).limits(), own.screened.end.hidden) if policy else Hiding()
