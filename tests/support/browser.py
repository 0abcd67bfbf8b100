"""A real Chromium, which can reach loopback only."""

from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from support.needs import program


@contextmanager
def chromium_page(width=1280, height=800):
    """Fails the test if the page throws, or breaks its content security policy."""
    executable = program("chromium", "chromium")
    problems = []
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=executable,
            args=[
                "--disable-gpu",
                "--disable-quic",
                "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1, EXCLUDE localhost",
            ],
        )
        page = browser.new_page(viewport={"width": width, "height": height})
        page.on("pageerror", lambda error: problems.append(str(error)))
        page.on(
            "console", lambda said: "Security Policy" in said.text and problems.append(said.text)
        )
        try:
            yield page
        finally:
            browser.close()
    assert not problems
