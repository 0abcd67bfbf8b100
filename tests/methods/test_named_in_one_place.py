"""A method is named in its own module only, so that adding one changes no other file."""

import re

import pytest

from sitefit_methods import registry
from support.needs import ROOT

# Every package that handles a study's analyses. The others, such as the readers of sources, never
# see a method.
FOLDERS = (
    *("master/sitefit", "methods/sitefit_methods", "console/sitefit_console", "r/R"),
    *("admin/sitefit_admin", "worker/sitefit_worker", "gateway/sitefit_gateway"),
    *("policies/sitefit_policies", "protocol/sitefit_protocol"),
)
CATALOGUE = "methods/sitefit_methods/catalogue/"

# The files that may name methods, each with its reason. None needs an entry for a new method.
EXCEPTIONS = {
    "r/R/follow-ups.R": "Public functions such as sitefit_coxph() each stand for one method.",
    "r/R/older-command.R": "It describes the methods of commands that cannot describe their own.",
    "master/sitefit/_workbench/builder/starters.py": "It writes ready-made plans.",
    "master/sitefit/_lab/demo_console.py": "It holds the demo's studies.",
}

# These names are also those of an option, a family, a layout or a key of a result. One of them
# counts as a method's name only on a line that also speaks of a method.
ALSO_OTHER_THINGS = {"count", "summary", "table", "propensity", "cox"}
SPEAKS_OF_A_METHOD = re.compile(r"method(?![.,(])|wording_of|\.name [=!]=")
# Python's docstrings and the examples of study files explain; they decide nothing.
TRIPLE_QUOTED = re.compile(r'""".*?"""', re.DOTALL)


def methods_named_in(source):
    """The names that stand alone between quotes, as they do in a comparison, a list or a key."""
    return {
        name
        for line in TRIPLE_QUOTED.sub("", source).splitlines()
        for name in re.findall(r"""(?<=["'])[\w-]+(?=["'])""", line)
        if name in registry.methods()
        and (name not in ALSO_OTHER_THINGS or SPEAKS_OF_A_METHOD.search(line))
    }


def is_own_module(path, method):
    module = registry.method_named(method).__module__.rpartition(".")[2]
    return path == f"{CATALOGUE}{module}.py" or path.startswith(f"{CATALOGUE}{module}/")


def test_no_other_file_names_a_method():
    found = {}
    for file in (file for folder in FOLDERS for file in (ROOT / folder).rglob("*")):
        if file.suffix in (".py", ".html", ".js", ".R"):
            path = file.relative_to(ROOT).as_posix()
            named = methods_named_in(file.read_text())
            if foreign := {name for name in named if not is_own_module(path, name)}:
                found[path] = foreign
    assert {path: names for path, names in found.items() if path not in EXCEPTIONS} == {}
    assert EXCEPTIONS.keys() - found.keys() == set(), "These exceptions are not needed."


@pytest.mark.parametrize(
    ("source", "names"),
    [
        ('if task.method in ("cox", "fine-gray"):', {"cox", "fine-gray"}),
        ('TITLES = {\n    "lasso": "Lasso",\n}', {"lasso"}),
        ("{% if analysis.method != 'count' %}", {"count"}),
        ('if options.get("propensity"):', set()),
    ],
)
def test_the_search_tells_a_methods_name_from_an_options(source, names):
    assert methods_named_in(source) == names
