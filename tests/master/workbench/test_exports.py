import ast
import csv
import io

from hypothesis import example, given, settings
from hypothesis import strategies as st

from sitefit._documents.exports import script, table_csv
from sitefit_protocol.outcome import Grid
from sitefit_protocol.study import parse_study, study_from_dict


def test_a_spreadsheet_gets_text_as_text_and_numbers_unrounded():
    rows = [[-0.1 - 0.2, "-1+1"], [None, "a;=b"]]
    grid = Grid(title="", index_name="@x", index=["=A1", " +é"], columns=["=n", "t"], rows=rows)
    text = table_csv(grid).decode("utf-8-sig")
    assert list(csv.reader(io.StringIO(text))) == [
        ["'@x", "'=n", "t"],
        ["'=A1", "-0.30000000000000004", "'-1+1"],
        ["' +é", "", "a;=b"],
    ]
    assert '"a;=b"' in text


@settings(derandomize=True, max_examples=30, deadline=None, database=None)
@given(st.text(st.sampled_from([*"'\"\\\n\r\0{}[], x#\u2028\u202e\x7fé😀"]), max_size=30))
@example("'''\nraise SystemExit\n'''")
@example("[\n    a,\n]")
def test_the_script_holds_exactly_the_study_and_no_other_code(text):
    def statements(title):
        levels = {title: {"levels": [title, "other"]}}
        study = study_from_dict({"title": title, "method": "count", "variables": levels})
        body = ast.parse(script(study)).body
        held = next(node for node in body if isinstance(node, ast.Assign))
        assert parse_study(held.value.value.encode()) == study
        return [ast.dump(node) for node in body if node is not held]

    assert statements(f"a{text}") == statements("plain")
