"""Prints what a rounded plan of every method leaves of the patients' values.

    PYTHONPATH=tests OPENBLAS_NUM_THREADS=1 python -m leaks.print_rounded_table [PATIENTS ...]

The three sizes take several minutes, so the tests hold only a part of the plan,
among 120 patients.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from itertools import repeat

import numpy as np

from leaks import rounded_paper, slopes
from leaks.rounded_paper import ACROSS_SITES, ANALYSES, PLANTED

_judged = cache(rounded_paper.judged)


def _slopes_of(size, name):
    rows, results = _judged(size) if name in ANALYSES else _judged(size, (*ACROSS_SITES,), 6)
    return rounded_paper.slopes_of(results[name], rows)


def slopes_by_analysis(size):
    names = [*ANALYSES, *(e for e in ACROSS_SITES if ACROSS_SITES[e] not in ANALYSES.values())]
    with ProcessPoolExecutor() as pool:
        return dict(zip(names, pool.map(_slopes_of, repeat(size), names), strict=True))


def line(size, found, *, with_rounding):
    spreads = rounded_paper.spreads_of(rounded_paper.patients(size))
    left = slopes.left_by(found, spreads, with_rounding=with_rounding).by_row
    figures = [*left[list(PLANTED.values())], np.delete(left, list(PLANTED.values())).min()]
    released = "rounded" if with_rounding else "with the rounding taken out"
    return f"| {size:,}, {released} | {' | '.join(f'{each:.2f}' for each in figures)} |"


def main(sizes):
    print(f"| Patients | {' | '.join(PLANTED)} | anyone else |\n|{'---|' * (2 + len(PLANTED))}")
    for size in sizes:
        found = slopes_by_analysis(size).values()
        for with_rounding in (True, False):
            print(line(size, found, with_rounding=with_rounding), flush=True)


if __name__ == "__main__":
    main([*map(int, sys.argv[1:])] or (120, 300, 1200))
