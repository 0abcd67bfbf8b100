"""Prints what is left of the patients' values, for every scenario and every planted patient.

    PYTHONPATH=tests OPENBLAS_NUM_THREADS=1 python -m leaks.print_table [SCENARIO ...]

The whole table takes a few minutes, so the tests hold only some of its cells.
"""

import sys

from leaks.scenarios import PLANTS, SCENARIOS, measure
from support.sites_in_memory import Refusal

_LEGEND = """\
Each cell has the least that is left of the planted patient's values, and then of anyone else's.
Its letters say what the engine did to the analysis of everyone, and after a slash to that of the
controls: R refused it, D rounded its digits, C withheld its covariance, M hid means by group, and
- did none of those.
"""


def _letter(result):
    if isinstance(result, Refusal):
        return "R"
    withheld = result.withheld
    parts = {"D": withheld.digits, "C": withheld.covariance, "M": withheld.by_group, "-": True}
    return next(letter for letter, applies in parts.items() if applies)


def _cell(measured):
    letters = "/".join(_letter(measured.results[name]) for name in ("everyone", "controls"))
    return f"{measured.of_planted:.2f} {measured.of_others.min():.2f} {letters}"


def main(scenarios):
    print(_LEGEND)
    print(f"| analysis | {' | '.join(PLANTS)} |\n|{'---|' * (1 + len(PLANTS))}")
    for name in scenarios:
        cells = (_cell(measure(name, plant)) for plant in PLANTS)
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


if __name__ == "__main__":
    main(sys.argv[1:] or SCENARIOS)
