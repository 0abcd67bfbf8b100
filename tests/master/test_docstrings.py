import doctest
import inspect

import pytest

import sitefit


def public_parts(name):
    found = getattr(sitefit, name)
    yield name, found
    members = vars(found).items() if inspect.isclass(found) else ()
    yield from ((f"{name}.{key}", getattr(found, key)) for key, _ in members if key[0] != "_")


@pytest.mark.parametrize("name", sitefit.__all__)
def test_every_public_name_has_a_docstring_whose_arguments_are_its_own(name):
    for label, part in public_parts(name):
        assert part.__doc__, label
        if "Args:" in part.__doc__:
            arguments = set(inspect.signature(part).parameters) - {"self"}
            assert [each for each in arguments if f"    {each}: " not in part.__doc__] == [], label


def test_the_example_of_a_study_runs():
    (example,) = doctest.DocTestParser().get_examples(sitefit.Study.__doc__)
    names = {"Study": sitefit.Study}
    exec(example.source, names)
    assert names["study"].method == "cox"
