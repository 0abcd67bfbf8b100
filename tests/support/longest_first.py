"""A pytest plugin that runs the longest files of tests first.

The processes that share a run take one file at a time. If a long file came last, one core would
work on it while the other stood idle. tests/durations.json holds the seconds that each file took,
and `make durations` measures them again.
"""

import json
import math
from collections import Counter

import pytest

from support.needs import ROOT

DURATIONS = ROOT / "tests/durations.json"


def pytest_addoption(parser):
    parser.addoption("--record-durations", action="store_true", help=f"rewrite {DURATIONS.name}")


def pytest_configure(config):
    is_main_process = not hasattr(config, "workerinput")
    if config.getoption("record_durations") and is_main_process:
        config.pluginmanager.register(Recorder())


@pytest.hookimpl(trylast=True)
def pytest_collection_modifyitems(config, items):
    """A file's own tests keep their order. A file that has not been measured yet goes first."""
    if hasattr(config, "workerinput"):  # one process alone gains nothing from another order
        seconds = json.loads(DURATIONS.read_text())
        items.sort(key=lambda item: (-seconds.get(file_of(item), math.inf), file_of(item)))


def file_of(test):
    return test.nodeid.partition("::")[0]


class Recorder:
    def __init__(self):
        self.seconds = Counter()

    def pytest_runtest_logreport(self, report):
        self.seconds[file_of(report)] += report.duration

    def pytest_sessionfinish(self):
        rounded = {file: round(seconds, 1) for file, seconds in self.seconds.most_common()}
        DURATIONS.write_text(json.dumps(rounded, indent=2) + "\n")
