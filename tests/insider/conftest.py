"""Each attack is made twice: it must succeed without its defence, and fail with it.

An attack that only tests what the rules decide runs on sites in memory, through the fixture
`hospitals_with`. For each threat, one attack is marked `on_real_sites`, so that it meets its
defence in whole sites. The third way, beside every method, is always on real sites.
"""

from contextlib import ExitStack

import pytest

import sitefit
from insider.hospitals import HospitalsInMemory, RealHospitals, without_suspension
from support import every_method, plans, sites

BESIDE = "fails-beside-every-method"


def pytest_configure(config):
    config.addinivalue_line("markers", "on_real_sites: with its defence in, it attacks whole sites")


@pytest.fixture
def is_defended(request):
    if request.param == BESIDE:
        request.getfixturevalue("every_method_in_each_plan")
    return request.param.startswith("fails")


@pytest.fixture
def hospitals_with(request, is_defended, monkeypatch, tmp_path):
    """Makes sites that hold the given frames. `defence` is a function of `undefended_host`."""
    is_beside = request.node.callspec.params["is_defended"] == BESIDE
    is_real = is_beside or (is_defended and request.node.get_closest_marker("on_real_sites"))

    def make(frames, defence=None):
        if is_real:
            request.getfixturevalue("warm_host")
            # Refusals of the other methods could suspend the plan before the attack is even made.
            return RealHospitals(frames, stack, without_suspension(tmp_path) if is_beside else None)
        if defence and not is_defended:
            defence(monkeypatch)
        return HospitalsInMemory(frames)

    with ExitStack() as stack:
        yield make


def pytest_generate_tests(metafunc):
    if "is_defended" in metafunc.fixturenames:
        ways = ["succeeds-without-the-defence", "fails-with-it"]
        ways += [BESIDE] * bool(metafunc.definition.get_closest_marker("beside_every_method"))
        metafunc.parametrize("is_defended", ways, indirect=True)


@pytest.fixture
def every_method_in_each_plan(request, monkeypatch):
    """Each plan also holds every method, on the same patients. Those analyses run first.

    In the first plan they must all finish, but for the rules that a test's `may_refuse` names.
    """
    as_source, fit_plan, finished = sites.as_source, sites.fit_plan, {}

    def larger_plan(analyses, variables, **more):
        variables = every_method.VARIABLES | variables
        return sitefit.Study(analyses=every_method.ANALYSES | analyses, variables=variables, **more)

    async def every_method_first(study, master, report, timeout, only):
        if study.id not in finished:
            results = await fit_plan(study, master, report, timeout, list(every_method.ANALYSES))
            finished[study.id] = {name: error.code for name, error in results.errors.items()}
        own = only or [name for name in study.analyses if name not in every_method.ANALYSES]
        return await fit_plan(study, master, report, timeout, own)

    monkeypatch.setattr(plans, "Study", larger_plan)
    larger_plan._of = sitefit.Study._of
    monkeypatch.setattr(sites, "fit_plan", every_method_first)
    monkeypatch.setattr(
        sites,
        "as_source",
        lambda name, rows, how: as_source(name, every_method.with_columns(rows), how),
    )
    yield
    marker = request.node.get_closest_marker("may_refuse")
    for errors in list(finished.values())[:1]:
        assert set(errors.values()) <= set(getattr(marker, "args", ())), errors
