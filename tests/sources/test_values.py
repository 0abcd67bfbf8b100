"""Numbers, levels, groups and mappings, as cells spell them."""

import math
import random
import struct

import pytest

from sitefit_protocol.errors import DataError, SetupError
from sitefit_protocol.sources import ColumnRule
from sitefit_sources.reading import extract
from sources.common import ANYWHERE, column_file, factor, group, number, read, upload

LONG = 20_000  # rows: more than one chunk


@pytest.mark.parametrize("mark", [".", ","])
@pytest.mark.parametrize("odd_cells", [[], ["+1"]], ids=["all at once", "cell by cell"])
def test_numbers_equal_pythons_float(mark, odd_cells):
    draw = random.Random(1)
    floats = [struct.unpack("d", draw.randbytes(8))[0] for _ in range(3000)]
    texts = [repr(value) for value in floats if math.isfinite(value)]
    texts += [f"{draw.randrange(10**30)}.{draw.randrange(10**30)}e-20" for _ in range(1000)]
    texts += [str(draw.randrange(2**bits)) for bits in range(50, 90) for _ in range(20)]
    texts += ["9007199254740993", "9007199254740993.0000000001", "2.2250738585072011e-308"]
    texts += ["2.4703282292062328e-324", "1.7976931348623157e308", "1e23", *odd_cells]
    source = column_file(*(text.replace(".", mark) for text in texts), delimiter=";")
    assert read(source, "x") == list(map(float, texts))


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        ([" -0.119", ".34", "+3", "007", "5.", "1E3"], [-0.119, 0.34, 3, 7, 5, 1000]),
        (["1,5", "2,345", "7"], [1.5, 2.345, 7]),
        (["1.234", "2.500"], [1.234, 2.5]),
        (["1,234.5", "1,234", "1,000,000"], [1234.5, 1234, 1e6]),
        (["1.234,5", "1.234", "12"], [1234.5, 1234, 12]),
        (["1 234,5", "12\xa0345", "1'234'567"], [1234.5, 12345, 1234567]),
        (["\u22121.5", "\uff11\uff12", "\xa07"], [-1.5, 12, 7]),
        (["TRUE", "yes", "1", "False", "No", "0", "t", "f"], [1, 1, 1, 0, 0, 0, 1, 0]),
        (["", " ", "NA", "n/a", "NaN", "null", ".", "#N/A", "None", "1"], [None] * 9 + [1]),
        (["inf", "-Inf", "1e999"], [math.inf, -math.inf, math.inf]),
    ],
)
def test_spellings_of_numbers(cells, values):
    assert read(column_file(*cells), "x") == values


@pytest.mark.parametrize(
    "cell",
    [
        "1_000",
        "10²",
        "½",
        "<5",
        "5 kg",
        "12%",
        "1,2,3",
        "1;2",
        "(3)",
        "0x10",
        "#DIV/0!",
        "[1]",
        "-",
    ],
)
def test_text_in_a_number_names_file_row_column_and_variable(cell):
    with pytest.raises(DataError) as refusal:
        read(column_file("1", cell), "dose", column="x")
    assert f'data.csv, row 3, column "x" (variable "dose"): "{cell}" is not' in str(refusal.value)


@pytest.mark.parametrize(("cell", "delimiter"), [("1,234", ","), ("1,234", ";"), ("1.234", ";")])
def test_a_mark_that_may_be_either_is_settled_by_the_setting(cell, delimiter):
    with pytest.raises(DataError, match=r"row 3.*ambiguous.*--set decimal"):
        read(column_file("987", cell, delimiter=delimiter), "x")
    other = ".,".replace(cell[1], "")
    assert read(column_file(cell, delimiter=delimiter, decimal=cell[1]), "x") == [1.234]
    assert read(column_file(cell, delimiter=delimiter, decimal=other), "x") == [1234]


def test_a_late_cell_settles_the_marks_of_all_before_it():
    early = ["1.234"] * LONG
    assert read(column_file(*early, "1.234,5", delimiter=";"), "x")[0] == 1234
    assert read(column_file(*early, "0.5", delimiter=";"), "x")[0] == 1.234


def test_comma_and_dot_decimals_may_share_a_row():
    source = upload('a,b\n"1,5",2.5\n')
    assert (read(source, "a"), read(source, "b")) == ([1.5], [2.5])


@pytest.mark.parametrize(
    ("source", "words"),
    [
        (column_file(*["2.5"] * LONG, "1,5"), "another decimal mark"),
        (column_file("1,5", "1.234", delimiter=";"), "ambiguous"),
        (column_file("1.234", "2.5", decimal=","), "does not fit the setting"),
        (column_file("F", "F"), "may not mean false"),
    ],
)
def test_columns_that_cannot_be_read_one_way_are_refused(source, words):
    with pytest.raises(DataError, match=words):
        read(source, "x")


def test_missing_codes_match_by_value_and_in_any_case():
    source = column_file("-999", "-999.00", "unk", "-9990", missing="-999, UNK")
    assert read(source, "x") == [None, None, None, -9990]
    assert read(column_file("-999", "2", missing=-999), "x") == [None, 2]


def test_an_undeclared_missing_code_is_pointed_out():
    found = extract(column_file("-999", "2"), [number("x")], {}, ANYWHERE)
    assert any("missing=-999" in str(note) for note in found.notes)


@pytest.mark.parametrize(
    ("levels", "cells", "values"),
    [
        (("low", "very high"), [" LOW ", "Very\xa0 High", "NA", ""], [0, 1, None, None]),
        (("None", "NA", "some"), ["NA", "None", "none", "n/a"], [1, 0, 0, None]),
        (("a", "A"), ["A", "a"], [1, 0]),
        (("0", "1"), ["0.0", "1", "TRUE", "no"], [0, 1, 1, 0]),
        (("yes", "no"), ["1", "0", "False"], [0, 1, 1]),
        (("1", "2.5", "10"), ["1.0", "2,5", "1e1"], [0, 1, 2]),
        (("caf\xe9", "tea"), ["cafe\u0301"], [0]),
    ],
)
def test_levels(levels, cells, values):
    assert read(column_file(*cells), factor("x", *levels)) == values


@pytest.mark.parametrize(
    ("levels", "cell"),
    [(("mild", "severe"), "None"), (("1", "2", "3"), "yes"), (("ab", "AB"), "Ab")],
)
def test_an_undeclared_level_is_refused(levels, cell):
    with pytest.raises(DataError, match=f'row 2, column "x": "{cell}" is not one of'):
        read(column_file(cell), factor("x", *levels))


def test_groups_are_equal_where_their_text_is_and_keep_their_codes():
    a, b, again, padded, missing = read(column_file("1", "b", " 1", "001", ""), group("x"))
    assert a == again and len({a, b, padded}) == 3 and missing is None
    assert read(column_file("b"), group("x")) == [b]


@pytest.mark.parametrize("cells", [("Male", "male"), ("1", "1.0"), ("7", "1.23457E+15")])
def test_groups_that_may_have_split_or_merged_are_refused(cells):
    with pytest.raises(DataError, match="row 3"):
        read(column_file(*cells), group("x"))
    first, second = read(column_file(*cells), group("x"), recode={cells[1]: cells[0]})
    assert first == second


def test_recoding_happens_once_and_before_arithmetic():
    swap = {"1": "2", "2": "1", "<5": "2", "9": ""}
    source = column_file("1", "2.0", "<5", "9", "7")
    assert read(source, "x", recode=swap, multiply=10, add=1) == [21, 11, 21, None, 71]
    assert read(column_file("1", "2"), "x", recode=swap) == [2, 1]


def test_recoding_to_levels():
    sex, rule = factor("x", "female", "male"), {"1": "male", "W": "female", "9": ""}
    assert read(column_file("1.0", "w", "9", "male"), sex, recode=rule) == [1, 0, None, 1]


@pytest.mark.parametrize(
    ("need", "rule"),
    [
        (number("x"), {"days_from": "x"}),
        (number("x"), {"days_from": "x", "days_to": "x", "column": "x"}),
        (number("x"), {"multiply": math.nan}),
        (number("x"), {"recode": {"1": "one"}}),
        (factor("x", "1"), {"add": 1}),
    ],
)
def test_a_senseless_mapping_is_refused(need, rule):
    with pytest.raises(SetupError, match="mapping"):
        read(column_file("1"), need, **rule)


def test_percentages_are_read_as_the_steward_says():
    cells = ("12%", "7,5 %", "NA", "-99")
    assert read(column_file(*cells, percent="number", missing="-99"), "x") == [12, 7.5, None, None]
    found = read(column_file(*cells, percent="fraction", missing="-99"), "x")
    assert found == [0.12, 0.075, None, None]
    with pytest.raises(DataError, match="another scale"):
        read(column_file("12%", "0.36", percent="number"), "x")
    unformatted = extract(
        column_file("0.12", "0.36", percent="number"), [number("x")], {}, ANYWHERE
    )
    assert "not meant as percentages" in unformatted.notes[0]


def test_origins_name_the_local_columns():
    source = upload("Start,End,Ph Karno\n2020-01-01,2020-01-05,80\n")
    mapping = {"time": ColumnRule(days_from="start", days_to="end")}
    found = extract(source, [number("time"), number("ph.karno")], mapping, ANYWHERE)
    assert found.origins == {"time": "Start to End", "ph.karno": "Ph Karno"}
