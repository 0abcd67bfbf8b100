"""Reloading a page that shows a link or recovery codes spoils neither, at a console or a hub."""

from urllib.parse import urlsplit

import pytest

from console.client import PASSWORD
from sign_in.places import codes_in, enrol, made


@pytest.fixture(scope="module", params=["console", "hub"])
def place(request, warm_host):
    with made(request.param, warm_host) as started:
        started.restart()
        yield started


@pytest.mark.parametrize("act", ["add", "reset"])
def test_a_users_link_outlives_a_reload(place, act):
    admin = place.user("admin")
    name = "newcomer" if act == "add" else place.user().name
    link = admin.submit(f"/users/{act}", {"name": name, "role": place.role}).value("link")
    before = place.log()
    reloaded = admin.reload()
    assert place.client().get(urlsplit(link).path).status == 200
    assert reloaded.status == 200 and link not in reloaded.html
    assert place.log() == before


def test_reloading_recovery_codes_is_no_failed_sign_in_and_shows_them_no_more(place):
    user = place.user()
    enrol(user, PASSWORD)
    reloads = [user.reload()]
    renewed = user.submit("/account/codes", {"current": PASSWORD, "code": user.codes[0]})
    reloads.append(user.reload())
    assert len(codes_in(renewed)) == 10
    assert [(page.status, codes_in(page)) for page in reloads] == [(200, [])] * 2
    assert place.failures() == []
