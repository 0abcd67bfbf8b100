import pytest

from appliance import machine


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item, call):
    """A machine that outlives a failed test never sees the exception, so its logs are kept here."""
    report = yield
    if report.failed:
        for each in machine.running:
            report.sections.append(("the machine's logs", f"They are in {each.keep_logs()}"))
    return report
