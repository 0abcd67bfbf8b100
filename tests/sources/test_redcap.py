"""What a REDCap project means. Each test runs on a manual export and on the API."""

import csv
import io
import json
from contextlib import ExitStack

import pytest

from sitefit_policies.outbound import Outbound
from sitefit_protocol.errors import DataError, SetupError
from sitefit_protocol.sources import ColumnRule, Source
from sitefit_protocol.study import Variable
from sitefit_sources.interface import Wanted
from sitefit_sources.reading import extract, inspect_source, survey
from sitefit_sources.redcap.dictionary import parse_choices
from sources.common import ANYWHERE, factor, group, number, read
from support.needs import shared
from support.redcap_server import METADATA_KEYS, Project, metadata, redcap_server

ID = metadata("record_id")


def rows_of(text):
    return list(csv.DictReader(io.StringIO(text, newline="")))


def write_rows(path, rows):
    with path.open("w", newline="", errors="surrogateescape") as file:
        writer = csv.DictWriter(file, rows[0])
        writer.writeheader()
        writer.writerows(rows)


class Site:
    def __init__(self, source, outbound):
        self.outbound = outbound
        self._source = source

    def source(self, **settings):
        source = self._source
        settings |= source.settings
        return Source(location=source.location, secret=source.secret, settings=settings)

    def read(self, need, settings=None, **rule):
        return read(self.source(**settings or {}), need, self.outbound, **rule)


@pytest.fixture(params=["export", "api"])
def site_of(request, tmp_path):
    """Takes a Project, or the name of a sample."""

    def serve(project):
        folder = tmp_path
        if isinstance(project, str):
            folder = shared(f"redcap/files/{project}")
            project = sample_project(folder)
        else:
            write_rows(folder / "Trial_DATA_2024.csv", project.records)
            write_rows(folder / "Trial_DataDictionary.csv", project.metadata)
            if project.events:
                events = [{"event_name": "e", "unique_event_name": e} for e in project.events]
                write_rows(folder / "Trial_Events.csv", events)
        if request.param == "export":
            codes = list(parse_choices(project.missing_data_codes)[0])
            settings = {"missing": codes} if codes else {}
            return Site(Source(location=str(folder), settings=settings), ANYWHERE)
        server = stack.enter_context(redcap_server(project))
        settings = {"ca_file": server.ca_file}
        source = Source(location=server.url, secret=server.token, settings=settings)
        return Site(source, Outbound(urls=(server.url,)))

    with ExitStack() as stack:
        yield serve


def sample_project(folder):
    def rows(name):
        path = folder / name
        return rows_of(path.read_text(encoding="utf-8-sig")) if path.exists() else []

    if (folder / "replies.json").exists():
        replies = json.loads((folder / "replies.json").read_text(encoding="utf-8"))
        events = [row["unique_event_name"] for row in replies["instrumentEventMappings"]]
        return Project(replies["metadata"], replies["records"], list(dict.fromkeys(events)))
    fields = [dict(zip(METADATA_KEYS, row.values(), strict=True)) for row in rows("dictionary.csv")]
    events = [row["unique_event_name"] for row in rows("events.csv") or rows("mapping.csv")]
    return Project(fields, rows("records.csv"), list(dict.fromkeys(events)))


@pytest.mark.parametrize(
    ("sample", "need", "values"),
    [
        ("simple", factor("sex", "Female", "Male"), [0, 1, 1, 0, 1]),
        ("longitudinal", "age", [31, 4, 9]),
        ("longitudinal", "gym___0", [1, 1, 1]),
        ("longitudinal", "vld5@visit_1_arm_1", [0.34, 722.4, None]),
        ("longitudinal", "vld5@last", [0.989, 98.2, None]),
        ("multi-arm", "position@count", [3] * 20),
        ("checkboxes", "check_two___b", [0, 1, 0, 0]),
        ("decimal-comma", "weight_comma", [52.3, 92.3, 123.4, 45.9]),
        ("decimal-comma", "bmi_comma", [22.1, 27.3, 32.5, 17.7]),
        ("blank-for-gray", "age", [11, 11, 80, 61, 59, None]),
        ("dag", factor("redcap_data_access_group", "daga", "dagb"), [0, 0, 1]),
        ("validation-types", "f_slider", [None]),
        ("api-field-types", "checkbox_multiple____99", [0, 1, 0, 0]),
        ("api-field-types", "checkbox_multiple_2___b1b", [0, 1, 0, 0]),
        ("api-field-types", factor("radio_single", "A", "B", "C"), [1, 2, None, None]),
        ("api-field-types", factor("yesno", "no", "yes"), [1, None, None, None]),
        ("api-field-types", "repeat_1@count", [3, 0, 1, 0]),
        ("api-restricted-rights", "record_id", [1, 2, 3]),
        ("api-repeating-events", "r_instr_field@count", [2, 0, 0]),
        ("api-repeating-events", "nr_instr_field@r_event_arm_1@count", [2, 0, 0]),
    ],
)
def test_sample_projects(site_of, sample, need, values):
    assert site_of(sample).read(need) == values


def test_a_survey_pins_a_field_with_several_values_on_its_own_variable(site_of):
    site = site_of("longitudinal")
    needs = [number("age"), number("vld5"), factor("sex", "F", "M"), number("level")]
    wanted = [Wanted(need, Variable(), False) for need in needs]
    mapping = {"level": ColumnRule(column="vld5@last")}
    found = survey(site.source(), wanted, mapping, site.outbound).variables
    assert [name for name, each in found.items() if each.problem] == ["vld5"]
    assert "vld5@" in str(found["vld5"].problem[1])
    assert (found["age"].spread, found["level"].column) == ((4, 9, 31), "vld5@last")
    assert [(v.text, v.label, v.read_as) for v in found["sex"].values] == [
        ("0", "Female", "F"),
        ("1", "Male", "M"),
    ]
    rule = found["sex"].rule
    read = site.read(needs[2], recode=rule.recode)
    assert (read.count(0), read.count(1)) == found["sex"].counts


def test_recorded_json_replies():
    project = sample_project(shared("redcap/files/api-json-longitudinal"))
    with redcap_server(project) as server:
        settings = {"ca_file": server.ca_file}
        source = Source(location=server.url, secret=server.token, settings=settings)
        assert read(source, "weight", Outbound(urls=(server.url,))) == [203.5]


def test_a_repeating_form_needs_a_rule(site_of):
    site = site_of("repeating")
    visits = [r for r in sample_project(shared("redcap/files/repeating")).records if r["age"]]
    slopes = [float(visit["slope_factor_1"]) for visit in visits]
    assert any(visit["slope_factor_1"] == " -0.119" for visit in visits)
    with pytest.raises(DataError, match=r"several values.*age@first.*pick.appointment"):
        site.read("age")
    assert site.read("slope_factor_1@first") == slopes[::10]
    assert site.read("age", {"pick.appointment": "last"})[0] == 75
    assert site.read("age", {"pick": "mean"})[0] == 70.5
    assert site.read("slope_factor_1", {"rows_per": "appointment"}) == slopes
    assert site.read("county_id", {"rows_per": "appointment"})[:10] == [51] * 10
    assert len(set(site.read(group("patient_id"), {"rows_per": "appointment"}))) == 20
    found = extract(site.source(rows_per="appointment"), [], {}, site.outbound)
    assert (found.rows, len(set(found.row_ids))) == (200, 20)


def test_arms(site_of):
    site = site_of("multi-arm")
    with pytest.raises(DataError, match=r"several arms.*arm=N"):
        site.read(group("position@first"))
    assert len(site.read(group("position"), {"arm": "2"})) == 20


def test_faulty_samples_are_refused(site_of):
    with pytest.raises(DataError, match=r'record "1".*"before validation 1" is not a number'):
        site_of("problematic-values").read("integer_before_validation")
    with pytest.raises(DataError, match=r"no rows|is empty"):
        site_of("problematic-dictionary").read("record_id")
    project = sample_project(shared("redcap/files/api-restricted-rights"))
    absent = [
        f["field_name"] for f in project.metadata if f["field_name"] not in project.records[0]
    ]
    with pytest.raises(DataError, match="export rights"):
        site_of("api-restricted-rights").read(group(absent[-1]))


def test_choices():
    assert parse_choices("1, A | 2, B| 3, C, or D") == ({"1": "A", "2": "B", "3": "C, or D"}, False)
    assert parse_choices("1, <b>a</b> | b ||2,<5") == ({"1": "a | b", "2": "<5"}, True)
    assert parse_choices("Mr. | Mrs.") == ({"Mr.": "Mr.", "Mrs.": "Mrs."}, False)


def test_labels_come_before_codes(site_of):
    fields = [ID, metadata("ecog", "radio", "1, 0 | 2, 1"), metadata("arm", "radio", "1, a | 2, b")]
    site = site_of(Project(fields, rows_of("record_id,ecog,arm\n1,1,2\n2,2,1\n")))
    assert site.read(factor("ecog", "0", "1", "2")) == [0, 1]
    assert site.read(factor("arm", "1", "2")) == [1, 0]
    assert site.read(factor("arm", "x", "y"), recode={"a": "x", "2": "y"}) == [1, 0]
    with pytest.raises(DataError, match="could be either number"):
        site.read("ecog")


def test_checkboxes_and_missing_data_codes(site_of):
    fields = [ID, metadata("x", "checkbox", "0, None | -99, Other | 99, More"), metadata("dose")]
    records = rows_of(
        "record_id,x___0,x____99,x___99,x___unk,dose,baseline_complete\n"
        "1,0,1,0,0,UNK,2\n2,1,0,0,0,-999,2\n3,0,0,0,1,5,2\n4,0,0,0,0,,\n5,0,0,0,0,6,0\n"
    )
    site = site_of(Project(fields, records, missing_data_codes="UNK, Unknown | -999, Not asked"))
    assert site.read("x___0") == [0, 1, None, None, 0]
    assert site.read("x____99") == [1, 0, None, None, 0]
    assert site.read("x___99") == [0, 0, None, None, 0]
    assert site.read("dose") == [None, None, 5, None, 6]
    assert site.read("dose", {"complete_only": "true"}) == [None, None, 5, None, None]


def test_a_field_with_nomissing_takes_no_missing_data_codes(site_of):
    tags = {"field_annotation": "@READONLY\n@NOMISSING"}
    fields = [
        *(ID, metadata("age") | tags, metadata("pain", "radio", "1, Some | 99, Worst") | tags),
        metadata("x", "checkbox", "1, One | 99, Other") | tags,
        metadata("dose") | {"field_annotation": "@NOMISSING-NOT"},
    ]
    records = rows_of("record_id,age,pain,x___1,x___99,dose\n1,99,99,0,1,99\n2,40,1,1,0,5\n")
    site = site_of(Project(fields, records, missing_data_codes="99, Unknown"))
    assert site.read("age") == site.read("age@mean") == [99, 40]
    assert site.read(factor("pain", "Some", "Worst")) == site.read("x___99") == [1, 0]
    assert site.read("dose") == [None, 5]


def test_a_tick_in_an_unknown_column_is_refused(site_of):
    fields = [ID, metadata("x", "checkbox", "1, One")]
    site = site_of(Project(fields, rows_of("record_id,x___1,x___unk\n1,0,1\n")))
    with pytest.raises(DataError, match=r"x___unk.*--set missing"):
        site.read("x___1")


def test_awkward_fields(site_of):
    fields = [
        ID,
        metadata("test_complete", "radio", "1, done | 2, NA", form="test"),
        metadata("comma", validation="number_3dp_comma_decimal"),
        metadata("note"),
        metadata("born", validation="date_dmy", identifier=True),
        metadata("seen", validation="date_dmy"),
    ]
    records = rows_of(
        "record_id,test_complete,comma,note,born,seen\n"
        '001017,2,"1,234",a\udca0b,2000-01-01,2000-01-31\n1017,1,"1,5",NA,,31/01/2000\n'
    )
    site = site_of(Project(fields, records))
    assert site.read(factor("test_complete", "done", "NA")) == [0, 1]
    assert site.read("comma") == [1.5, 1.234]
    assert None not in site.read(group("note"))
    with pytest.raises(DataError, match='"31/01/2000" is not a date'):
        site.read("age", days_from="born", days_to="seen")
    mapping = {"age": ColumnRule(days_from="born", days_to="born")}
    found = extract(site.source(), [number("age"), number("comma")], mapping, site.outbound)
    assert found.identifiers == ("age",)
    fields = {f.name: f for f in inspect_source(site.source(), site.outbound).fields}
    assert fields["test_complete"].levels == ("done", "NA") and fields["born"].identifier


VISITS = Project(
    [ID, metadata("weight", form="visit"), metadata("lab", form="labs")],
    rows_of(
        "record_id,redcap_event_name,weight,visit_complete,lab\n"
        "1,month_6_arm_1,72,2,8\n1,start_arm_1,70,2,7\n2,month_6_arm_1,90,2,\n3,start_arm_1,,0,5\n"
    ),
    events=["start_arm_1", "month_6_arm_1"],
)


def test_events(site_of):
    site = site_of(VISITS)
    with pytest.raises(DataError, match="has values at the events"):
        site.read("weight")
    assert site.read("weight@first") == [70, 90, None]
    assert site.read("w", column="weight@start_arm_1") == [70, None, None]
    assert site.read("weight", {"events": "month_6_arm_1"}) == [72, 90]
    assert site.read("lab@same", {"rows_per": "visit"}) == [7, 8, None, 5]
    with pytest.raises(SetupError, match="neither an event"):
        site.read("weight@frist")
    with pytest.raises(SetupError, match="cannot be recoded"):
        site.read("weight@mean", recode={"72": ""})


def export(folder, records, /, **settings):
    write_rows(folder / "a.csv", VISITS.metadata)
    (folder / "b.csv").write_text(records)
    return Source(location=str(folder), settings=settings)


def test_an_export_without_events_does_not_guess_their_order(tmp_path):
    records = "record_id,redcap_event_name,weight\n1,b_arm_1,72\n1,a_arm_1,70\n"
    with pytest.raises(DataError, match="order of the events is unknown"):
        read(export(tmp_path, records), "weight@last")
    assert read(export(tmp_path, records, events="b_arm_1,a_arm_1"), "weight@last") == [70]


@pytest.mark.parametrize(
    ("records", "words"),
    [
        ("Record ID,weight,Complete?\n1,70,Complete\n", "raw data"),
        ("record_id,weight\n1,70\n1,71\n", 'record "1" twice'),
        ("record_id,weight\n,70\n", "no record id"),
        ("weight,lab\n70,1\n", "no readable records file"),
    ],
)
def test_faulty_exports(tmp_path, records, words):
    with pytest.raises(DataError, match=words):
        read(export(tmp_path, records), "weight")


def test_two_exports_in_one_folder_need_a_choice(tmp_path):
    (tmp_path / "old.csv").write_text("record_id,weight\n1,60\n")
    with pytest.raises(SetupError, match="--set records=FILE"):
        read(export(tmp_path, "record_id,weight\n1,70\n"), "weight")
    assert read(export(tmp_path, "record_id,weight\n1,70\n", records="b.csv"), "weight") == [70]
