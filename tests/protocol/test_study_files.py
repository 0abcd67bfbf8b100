import pytest

import sitefit
from sitefit._master import Master
from sitefit_protocol.cards import MasterCard, SiteCard, parse_card
from sitefit_protocol.encoding import to_json
from sitefit_protocol.keys import SigningKey
from sitefit_protocol.study import parse_study

TEXT = """\
title = "Survival"   # a comment
method = "cox"
formula = "Surv(time, status) ~ age + stage"

[variables]
stage = { levels = ["I", "II"] }
age = { range = [0, 120] }
"""


def site_card(name, **more):
    keys = {"signing_key": SigningKey().public, "audit_key": SigningKey().public}
    return SiteCard(**{"name": name, "url": "https://127.0.0.1:1", "tls_pin": "", **keys} | more)


def test_the_id_of_a_given_study_never_changes():
    assert (
        parse_study(TEXT.encode()).id
        == "79a5e9a15bdafb91a9c8b22bb76bb9c386a83f77aa19f94084a246442258e051"
    )


@pytest.mark.parametrize(
    "same",
    [
        TEXT.replace("120", "120.0").encode(),
        ("version = 1\nwhere = ''\n" + TEXT).encode(),
        TEXT.replace("\n", "\r\n").encode("utf-8-sig"),
        TEXT.encode("utf-16"),
    ],
)
def test_spelling_does_not_change_the_id(same):
    assert parse_study(same).id == parse_study(TEXT.encode()).id


def test_any_change_of_substance_changes_the_id():
    base = parse_study(TEXT.encode()).replace(sites=[site_card("a")])
    changed = [
        base.replace(**change)
        for change in (
            {"title": "Other"},
            {"formula": "Surv(time, status) ~ stage"},
            {"where": "age > 1"},
            {"options": {"ties": "breslow"}},
            {"variables": {"stage": {"levels": ["II", "I"]}, "age": {"range": [0, 120]}}},
            {"master": Master.temporary("lead").card},
            {"sites": [site_card("a")]},
            {"sites": [*base.sites, site_card("b")]},
        )
    ]
    assert len({study.id for study in [base, *changed]}) == len(changed) + 1


def test_a_site_can_move_without_a_new_approval():
    a, b = site_card("a"), site_card("b")
    keys = {"signing_key": a.signing_key, "audit_key": a.audit_key}
    moved = site_card("a", url="https://localhost:2", tls_pin="sha256:" + "0" * 64, **keys)
    study = parse_study(TEXT.encode())
    assert study.replace(sites=[a, b]).id == study.replace(sites=[b, moved]).id


def test_one_key_cannot_count_as_two_sites():
    a = site_card("a")
    with pytest.raises(sitefit.StudyError, match="same name or key"):
        parse_study(TEXT.encode()).replace(sites=[a, site_card("b", signing_key=a.signing_key)])


def test_saving_cards_keeps_the_comments(tmp_path):
    path = tmp_path / "study.toml"
    path.write_text(TEXT)
    master = Master.temporary("lead").card
    for name in ('b "quoted"', "a"):
        study = sitefit.Study.load(path)._with_site(master, site_card(name))
        study.save(path)
    assert path.read_text().startswith(TEXT)
    assert sitefit.Study.load(path).id == study.id
    assert study.sites == ("a", 'b "quoted"')


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("version = 4\n" + TEXT, "format version 4"),
        ("version = 2\n" + TEXT, "lists its analyses"),
        ('disclosure = "pooled"\n' + TEXT, "needs version = 3"),
        ("fromula = ''\n" + TEXT, "fromula"),
        (TEXT.replace('"II"', '"I"'), "'stage'.*listed twice"),
        (TEXT.replace("[0, 120]", "[120, 0]"), "'age'.*lower first"),
        (TEXT + "[options]\nties = nan", "finite"),
        (TEXT + "[options]\nties = 2020-01-01", "option"),
        (TEXT + "[options]\nties = " + "[" * 5000 + "]" * 5000, "nested"),
        (TEXT + "#" * 600_000, "larger than"),
        ("title = ", "TOML"),
    ],
    ids=range(11),
)
def test_a_wrong_study_file_is_told_why(text, cause):
    with pytest.raises(sitefit.StudyError, match=cause):
        parse_study(text.encode())


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_card_opens_however_it_was_saved(encoding):
    card = site_card("Hôpital Nord")
    assert parse_card(to_json(card).decode().encode(encoding), SiteCard) == card


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"version": 1', '"version": 2', "Upgrade"),
        ("https://", "http://", "https"),
        (':1"', ':1/path"', "no path"),
        (':1"', ':99999"', "range"),
        ('"name": "a"', '"name": "a\\u001b[2J"', "printable"),
        ('"tls_pin": ""', '"tls_pin": "off"', "pin"),
        ('"signing_key": "', '"signing_key": "A', "damaged"),
    ],
)
def test_a_wrong_card_is_told_why(old, new, cause):
    text = to_json(site_card("a")).decode()
    with pytest.raises(sitefit.SetupError, match=cause):
        parse_card(text.replace(old, new).encode(), SiteCard)


def test_a_site_card_is_not_a_master_card():
    with pytest.raises(sitefit.SetupError, match="not a valid investigator's card"):
        parse_card(to_json(site_card("a")), MasterCard)
