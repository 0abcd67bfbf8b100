"""Processor time and peak memory of reading CSV files, each in a fresh process.

Usage: python benchmarks/reading.py
"""

import json
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from sitefit_policies.outbound import Outbound
from sitefit_protocol.facts import Need
from sitefit_protocol.sources import Source
from sitefit_sources.reading import extract

STAGES = ("I", "II", "III")
BLOCK_ROWS = 10_000
NEEDS = {
    "narrow": [
        *(Need(name, "number") for name in ("time", "status", "age")),
        Need("stage", "factor", STAGES),
    ],
    "wide": [Need(f"x{at}", "number") for at in range(22)],
}
CASES = (("narrow", 1_000_000), ("narrow", 10_000_000), ("wide", 250_000))


def block(shape, first_id, draw):
    """Narrow: an id, three short numbers and a level. Wide: 22 floats of 17 digits."""
    if shape == "wide":
        return draw.normal(size=(BLOCK_ROWS, 22)).tolist()
    return zip(
        range(first_id, first_id + BLOCK_ROWS),
        draw.exponential(400, BLOCK_ROWS).round(2).tolist(),
        draw.integers(0, 2, BLOCK_ROWS).tolist(),
        draw.integers(18, 95, BLOCK_ROWS).tolist(),
        draw.choice(STAGES, BLOCK_ROWS).tolist(),
        strict=True,
    )


def write(path, shape, rows):
    draw = np.random.default_rng(0)
    names = ["id"] * (shape == "narrow") + [need.name for need in NEEDS[shape]]
    with path.open("w") as file:
        file.write(",".join(names) + "\n")
        for first_id in range(0, rows, BLOCK_ROWS):
            file.writelines(",".join(map(str, row)) + "\n" for row in block(shape, first_id, draw))


def measure(path, shape):
    start = time.process_time()
    found = extract(Source(location=path), NEEDS[shape], {}, Outbound())
    seconds = time.process_time() - start
    peak_mib = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    print(json.dumps([found.rows, seconds, peak_mib]))


def main():
    print("| File | Rows | Size | CPU seconds | Peak memory |\n|---|---|---|---|---|")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "data.csv")
        for shape, rows in CASES:
            write(path, shape, rows)
            output = subprocess.check_output([sys.executable, __file__, path, shape])
            read, seconds, peak = json.loads(output)
            assert read == rows
            size = path.stat().st_size / 2**20
            print(f"| {shape} | {rows:,} | {size:.0f} MiB | {seconds:.1f} | {peak:.0f} MiB |")


if __name__ == "__main__":
    if len(sys.argv) > 1:
        measure(*sys.argv[1:])
    else:
        main()
