import re
import runpy
from pathlib import Path

import pytest

from sitefit_gateway.audit.rows import Row
from sitefit_protocol.refusals import REFUSALS
from sitefit_protocol.version import VERSION
from support.needs import ROOT

PAGES = [*ROOT.glob("*.md"), *(ROOT / "docs").rglob("*.md")]
GUIDES = sorted((ROOT / "docs").glob("*.md"))


def test_every_test_that_the_threat_model_names_exists():
    text = (ROOT / "docs/reference/threat-model.md").read_text()
    named = re.findall(r"`(?:tests/)?([\w/]+/\w+\.py)(?:::(\w+))?`", text)
    assert len(named) > 20
    for path, name in named:
        assert f"def {name or 'test_'}" in (ROOT / "tests" / path).read_text(), (path, name)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_every_link_leads_somewhere(page):
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text()):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_manual_names_every_refusal_code_and_audit_field():
    protocol, monitoring = (
        (ROOT / "docs/reference" / f"{n}.md").read_text() for n in ("protocol", "monitoring")
    )
    assert [code for code in REFUSALS if f"`{code}`" not in protocol] == []
    assert [name for name in Row.__struct_fields__ if f"`{name}`" not in monitoring] == []


def test_the_r_package_has_the_releases_version():
    assert f"\nVersion: {VERSION}\n" in (ROOT / "r" / "DESCRIPTION").read_text()


def test_the_five_guides_stay_short():
    assert len(GUIDES) == 5 and sum(len(each.read_text().split()) for each in GUIDES) < 20_000


def test_the_parts_of_the_manual_that_come_from_the_code_are_current():
    written = runpy.run_path(str(ROOT / "docs/reference/write_pages.py"))["pages"]()
    stale = [page.name for page, text in written.items() if page.read_text() != text]
    assert stale == [], "Run `make manual`."


def test_the_manual_explains_every_rule_that_states_a_threat_exactly_once():
    rules, manual = ROOT / "policies/sitefit_policies/rules", "".join(map(Path.read_text, PAGES))
    # The folder `hiding` is explained as a whole, and `difference` check by check.
    for module in (*rules.glob("*.py"), *rules.glob("difference/[a-z]*.py")):
        if "\nThreat. " in module.read_text():
            name = ".".join(module.relative_to(rules).with_suffix("").parts)
            assert manual.count(f"<!-- make manual: rule {name} -->") == 1, name
