"""A large DataFrame is written by pyarrow and a small one by pandas, with the same cells."""

import csv
import io

import numpy as np
import pandas as pd
import pytest

from sitefit_sources import data_frame

AWKWARD = pd.DataFrame(
    {
        "whole": [1, -2, 2**60, 0],
        "text, quoted": ['say "a,b"', "two\nlines", None, "NA"],
        "blank": ["", " ", "é", "null"],
        "mixed": [1, "b", 2.5, None],
        "flag": [True, False, True, False],
        "nullable": pd.array([1, None, 3, 4], dtype="Int64"),
        "level": pd.Categorical(["a", None, "b", "a"]),
        "day": pd.to_datetime(["2020-01-02", None, "2021-03-04", "2022-05-06"]),
        "short": np.array([0.1, np.nan, 2.5, 1e-3], dtype="float32"),
    },
    index=[7, 7, 3, 1],
)


def cells(frame):
    return list(csv.reader(io.StringIO(data_frame.as_csv(frame).decode(), newline="")))


@pytest.mark.parametrize("names", [list(AWKWARD), ["level"], ["short"]])
def test_both_writers_give_the_same_cells(names, monkeypatch):
    by_pandas = cells(AWKWARD[names])
    monkeypatch.setattr(data_frame, "_MANY_ROWS", 1)
    assert cells(AWKWARD[names]) == by_pandas
