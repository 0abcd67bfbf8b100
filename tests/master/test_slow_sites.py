"""A dry run waits for sites that are only slow, and a real run says that slowness is the cause."""

import asyncio
import os
import signal
import threading
import time
from contextlib import closing, contextmanager, suppress
from functools import partial

import aiohttp
import pytest

import sitefit
from sitefit import _progress
from sitefit._blocking import wait_for
from sitefit._lab import launcher, threads
from sitefit._lab.synthetic import patients
from sitefit._link import links_to
from sitefit._master import Master
from sitefit._plans import fit_plan
from sitefit._rounds import attempt
from sitefit_gateway.proxy.gate import Gate
from sitefit_network import outgoing
from sitefit_protocol import tokens
from sitefit_protocol.encoding import pack
from sitefit_protocol.messages import Hello
from sitefit_runtime import frames, worker_sockets
from sitefit_runtime.calls import Forward
from sitefit_runtime.settings import Limits
from sitefit_worker import unconfined
from sitefit_worker.runs import Runs
from sitefit_worker.serving import serving
from support.plans import analysis, cox, plan

PLAN = plan({"first": analysis("count"), "second": cox("age")}, disclosure="site")
ROWS = {"north": patients(200, 0)}
TIMEOUT = 0.2  # for a round, in place of eleven minutes


@pytest.fixture
def short_limits(monkeypatch):
    """The master's limits, shortened so that a site which pauses for a second passes them all."""
    monkeypatch.setattr(outgoing, "CONNECT_SECONDS", 0.1)
    monkeypatch.setattr(attempt, "_RESTART_SECONDS", 0.2)
    monkeypatch.setattr(_progress, "_QUIET_SECONDS", 0.3, raising=False)


@pytest.fixture(params=["forked", "in-process"])
def lab(request, warm_host, monkeypatch):
    if request.param == "in-process":
        monkeypatch.setattr(launcher, "can_start_sites", lambda: False)
        monkeypatch.setattr(launcher, "_users", [])
    with sitefit.local_sites(PLAN, ROWS) as started:
        started.is_forked = request.param == "forked"
        yield started


@contextmanager
def pausing(site, is_forked, monkeypatch):
    """Yields two functions. One stops the site's gateway dead, and the other lets it go on."""
    may_go, handle = threading.Event(), Gate.handle

    async def blocking(*request):
        may_go.wait()  # holds up the gateway's whole thread
        return await handle(*request)

    def pause():
        if is_forked:
            os.kill(site.pids["gateway"], signal.SIGSTOP)
        else:
            monkeypatch.setattr(Gate, "handle", blocking)

    def resume():
        may_go.set()
        if is_forked:
            os.kill(site.pids["gateway"], signal.SIGCONT)

    try:
        yield pause, resume
    finally:
        resume()


def test_a_dry_run_outlasts_a_slow_site_and_shows_signs_of_life(lab, short_limits, monkeypatch):
    site, lines, paused_at = lab._parties.sites["north"], [], []
    with pausing(site, lab.is_forked, monkeypatch) as (pause, resume):

        def listen(event):
            if (event.kind, event.round) == ("round-done", 1) and not paused_at:
                pause()
                paused_at.append(time.monotonic())
            elif event.kind == "waiting" and paused_at:
                lines.append(_progress.line_for(event))
                if time.monotonic() > paused_at[0] + 1:
                    resume()

        results = wait_for(fit_plan(lab.study, lab._parties.master, listen, TIMEOUT))
    assert (list(results), dict(results.errors)) == (["first", "second"], {})
    assert any("Still working" in line and "Waiting for: north." in line for line in lines)


def test_a_local_site_has_none_of_a_hospitals_time_limits(lab):
    limits = lab._parties.sites["north"].home.settings.limits
    times = [name for name in Limits.__struct_fields__ if name.endswith("_seconds")]
    assert times and all(getattr(limits, name) >= 86_400 for name in times)


def test_a_token_that_expired_while_it_waited_at_a_local_site_is_made_again(warm_host, monkeypatch):
    issue, delays = tokens.issue, [300] * 3
    with sitefit.local_sites(PLAN, ROWS) as lab:
        monkeypatch.setattr(
            tokens, "issue", lambda *a: issue(*a[:-1], a[-1] - (delays.pop() if delays else 0))
        )
        assert list(lab.run()) == ["first", "second"] and not delays


def test_a_local_site_that_has_died_is_not_waited_for(warm_host, monkeypatch):
    monkeypatch.setattr(attempt, "_FIRST_CONTACT_SECONDS", 0.1)
    with sitefit.local_sites(PLAN, ROWS) as lab:
        lab._parties.sites["north"].stop("gateway", gently=False)
        with pytest.raises(sitefit.SiteUnavailable, match="local site has stopped") as raised:
            lab.run()
    assert "IT" not in str(raised.value)


def test_the_master_of_rs_local_sites_is_as_patient_in_another_process(tmp_path):
    Master.create("Study lead", tmp_path / "real")
    Master.create("Study lead", tmp_path / "lab").for_local_sites()
    assert Master.load(tmp_path / "lab").has_local_sites
    assert not Master.load(tmp_path / "real").has_local_sites


def test_a_real_site_that_stops_answering_is_not_said_to_have_no_route(parties, site, monkeypatch):
    async def errors_once_it_is_paused(pause):
        async with links_to(parties.master, (site.card,), 60) as (link,):
            hello = partial(link.ask, "hello", "GET", "/v1/hello", b"", Hello)
            await hello(retry_seconds=60)
            pause()
            # The request times out. Its retry needs a new connection, which is not taken either.
            link._timeout = aiohttp.ClientTimeout(total=0.5, sock_connect=0.1)
            (first,) = await asyncio.gather(hello(retry_seconds=0.2), return_exceptions=True)
            link._timeout = aiohttp.ClientTimeout(total=60, sock_connect=0.1)
            return first, *await asyncio.gather(hello(retry_seconds=0), return_exceptions=True)

    with pausing(site, True, monkeypatch) as (pause, _):
        timed_out, not_taken = asyncio.run(errors_once_it_is_paused(pause))
    assert "did not answer within 0.5 seconds" in str(timed_out) and timed_out.code == "timeout"
    assert "had been answering, so its machine is overloaded" in str(not_taken)


async def stop_a_run_once(lab, is_stuck):
    """As Ctrl-C does."""
    running = asyncio.create_task(lab.run_async())
    await asyncio.to_thread(is_stuck.wait)
    running.cancel()
    await asyncio.wait([running])


def test_stopping_slow_sites_in_this_process_logs_no_error(monkeypatch, caplog):
    monkeypatch.setattr(launcher, "can_start_sites", lambda: False)
    monkeypatch.setattr(launcher, "_users", [])
    monkeypatch.setattr(threads, "_GRACE_SECONDS", 0.1)
    monkeypatch.setattr(attempt, "_CLOSE_SECONDS", 0.5)
    is_stuck, may_go, answer = threading.Event(), threading.Event(), Runs.round

    async def slow(*request):
        is_stuck.set()
        may_go.wait()  # holds up the worker's whole thread, until after the lab has gone
        return await answer(*request)

    monkeypatch.setattr(Runs, "round", slow)
    before = set(threading.enumerate())
    with sitefit.local_sites(PLAN, ROWS) as lab:
        asyncio.run(stop_a_run_once(lab, is_stuck))
    may_go.set()
    for thread in set(threading.enumerate()) - before:
        thread.join()
    assert caplog.messages == []


def test_a_worker_that_is_stopped_with_requests_waiting_logs_no_error(parties, site, caplog):
    """This is the worker of a real site or a forked lab, run here so that its log can be read."""
    site.stop("worker")
    request = pack(
        Forward(method="GET", path="/v1/hello", token=token_for(parties, site), body=b"")
    )

    async def stop_with_a_request_waiting():
        with closing(threads.Threads(unconfined.JOBS)) as children:
            async with serving(
                site.home, children, worker_sockets.listen_in_this_process, sandboxed=False
            ):
                link = worker_sockets.connect(site.home.run_socket, 60)
                link.sendall(frames.header(len(request)) + request)
        with link:
            return await asyncio.to_thread(read_or_hang_up, link)

    assert asyncio.run(stop_with_a_request_waiting()) == b""
    assert caplog.messages == []


def token_for(parties, site):
    return tokens.issue(parties.master.key, site.card.id, "GET", "/v1/hello", b"", time.time())


def read_or_hang_up(link):
    with suppress(ConnectionResetError):
        return link.recv(1000)
    return b""
