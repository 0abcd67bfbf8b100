"""Follow-ups and interim runs leave enough of every value. `asking_more` measures larger plans."""

import numpy as np
import pytest

from leaks import asking_more
from leaks.slopes import BAR

QUICK = ("linear_crude", "linear_with_bmi")


@pytest.fixture(scope="module")
def reader():
    return asking_more.Reader(120, QUICK)


def test_thirty_random_follow_ups(reader):
    left = reader.after_random_follow_ups(np.random.default_rng(0), left_sides=["score"])
    assert BAR <= left < reader.least_left()


def test_twelve_interim_runs_and_a_final_one():
    assert asking_more.after_interim_runs(120, ["cox"]).min() >= BAR
