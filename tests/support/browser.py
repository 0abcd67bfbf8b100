"""A real Chromium, which can reach only loopback and a test's own hosts."""

from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from support.needs import program


@contextmanager
def chromium_page(width=1280, height=800, executable=None, also_reaches="localhost"):
    """Fails the test if the page throws, or breaks its content security policy."""
    executable = executable or program("chromium", "chromium")
    problems = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=executable,
            args=[
                "--disable-gpu",
                "--disable-quic",
                "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost, "
                f"EXCLUDE {also_reaches}",
            ],
        )
        page = browser.new_page(
            viewport={"width": width, "height": height},
            ignore_https_errors=bool(also_reaches != "localhost"),
        )
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.on(
            "console", lambda said: "Security Policy" in said.text and problems.append(said.text)
        )
        try:
            yield page
        finally:
            browser.close()
    assert not problems
