"""Prints the threat model's tables: the rows that the least-squares insider finds at real sites."""

from concurrent.futures import ProcessPoolExecutor

import sitefit
from insider.steering import (
    TERMS,
    VARIABLES,
    Cox,
    Insider,
    Logistic,
    Poisson,
    hospital,
    rows_matched,
)
from insider.tampering import tampered
from sitefit._lab.sites import consortium

SEEDS = (3, 4, 5)
SIZES = (40, 50, 75, 100, 150, 300)
PLANS = ((1, 20), (1, 100), (1, 300), (5, 100), (5, 300))  # analyses, and the honest site's rows


def attempt(model, rows, seed, waived=()):
    with consortium(["honest"]) as parties:
        insider = Insider(parties, model, rows, seed, waived)
        insider.steer(most_probes=1000)
    return len(insider.answers), bool(insider.approval.exposure), *insider.rows_found()


def plain(model, size, seed, waived=()):
    return attempt(model, hospital(size, seed), seed, waived)


def separated(size, seed):
    """No treated patient responds, so an honest fit is long."""
    rows = hospital(size, seed)
    return attempt(Logistic, rows.assign(response=rows.response * (1 - rows.treated)), seed)


class Retitled(Logistic):
    study = sitefit.Study(
        title="Again", method="glm", formula=f"response ~ {TERMS}", options={"family": "binomial"}
    )


def twice(size, seed):
    """The steward approves the same model again under another title."""
    rows = hospital(size, seed)
    with consortium(["honest"]) as parties:
        first = Insider(parties, Logistic, rows, seed)
        first.steer(most_probes=1000)
        second = Insider(parties, Retitled, rows, seed + 100)
        second.steer(most_probes=1000)
    first.answers |= second.answers
    return len(first.answers), bool(second.approval.exposure), *first.rows_found()


def by_chance(size, seed):
    truth, others = (hospital(size, each)[VARIABLES].to_numpy() for each in (seed, seed + 100))
    return 0, False, *rows_matched(others, truth)


def line(pool, label, work, *arguments, **more):
    runs = [pool.submit(work, *arguments, seed, **more) for seed in SEEDS]
    answers, warned, exact, near = zip(*(run.result() for run in runs), strict=True)
    spans = [
        " to ".join(map(str, sorted({min(each), max(each)}))) for each in (answers, exact, near)
    ]
    print(f"| {label} | {spans[0]} | {sum(warned)} of 3 | {spans[1]} | {spans[2]} |", flush=True)


if __name__ == "__main__":
    print(
        "| Rows, model | Answers | Warned | Within 0.001 | Within 0.05 SD |\n|---|---|---|---|---|"
    )
    with ProcessPoolExecutor(2) as pool:
        for analyses, size in PLANS:
            line(pool, f"{size}, a pooled plan of {analyses}", tampered, analyses, size)
        for size in SIZES:
            for model in (Logistic, Poisson, Cox):
                line(pool, f"{size}, {model.__name__}", plain, model, size)
            line(pool, f"{size}, other patients as guesses", by_chance, size)
        for model in (Logistic, Poisson, Cox):
            label = f"100, {model.__name__}, `queries` waived"
            line(pool, label, plain, model, 100, waived=["queries"])
        for size in (100, 300):
            line(pool, f"{size}, Logistic, separated", separated, size)
            line(pool, f"{size}, Logistic, approved twice", twice, size)
