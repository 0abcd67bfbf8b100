"""Finds the methods: each module or folder under `catalogue` that sets `METHOD`."""

import importlib
import pkgutil
from functools import cache

from sitefit_methods import catalogue
from sitefit_methods.interface import Method
from sitefit_protocol.errors import StudyError
from sitefit_protocol.facts import Description
from sitefit_protocol.study import StudySpec


@cache
def methods() -> dict[str, type[Method]]:
    modules = pkgutil.iter_modules(catalogue.__path__, f"{catalogue.__name__}.")
    found = (importlib.import_module(module.name).METHOD for module in modules)
    return {method.name: method for method in found}


def method_named(name: str) -> type[Method]:
    if name not in methods():
        raise StudyError(f"There is no method {name!r}.", f"Use one of: {', '.join(methods())}.")
    return methods()[name]


def method_for(study: StudySpec) -> Method:
    return method_named(study.method)(study)


def describe(method: Method) -> Description:
    counts = "The number of rows used, and of rows dropped for missing values unless that is small."
    return Description(
        about=method.about,
        revision=method.revision,
        needs=method.needs,
        releases=(*method.releases(), counts),
        cautions=method.cautions(),
        columns=method.columns,
    )
