from collections import Counter


def pytest_terminal_summary(terminalreporter):
    """How the runs ended, over all the test processes."""
    endings = Counter()
    for report in terminalreporter.getreports("passed"):
        endings.update(dict(report.user_properties).get("endings", {}))
    for ending, count in sorted(endings.items()):
        terminalreporter.write_line(f"{ending}: {count}")
