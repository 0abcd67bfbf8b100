"""A fit through the hub beside a direct one, and what idle sites cost a hub."""

import asyncio
import statistics
import time
from contextlib import AsyncExitStack

import psutil
from measure import Figure, cohort, names, require_same, seconds, timed

from sitefit import Study
from sitefit._blocking import wait_for
from sitefit._hubs import ConsortiumAtHub
from sitefit._lab.hub import COORDINATOR, running_hub
from sitefit._lab.sites import consortium
from sitefit._master import Master
from sitefit_network.tunnels import is_called
from sitefit_protocol import limits
from sitefit_protocol.hub import calls
from sitefit_protocol.hub.addresses import WAIT_PATH
from sitefit_protocol.hub.consortia import Consortium
from support.hubs import bare_site, client_of, sites_at
from support.sites import add_frames, approved, run

SITES = ("a", "b", "c", "d")
REPEATS = 9
IDLE_SECONDS = 60


def figures(folder):
    with (
        running_hub() as hub,
        sites_at(hub, folder / "hub-lead", SITES) as relayed,
        consortium(SITES, master=relayed.master) as direct,
    ):
        hub.gather(relayed)
        yield _fit(relayed, direct, 2_000, 5)
        yield _fit(relayed, direct, 400_000, 20)
        yield from _idle(hub, folder, relayed, direct)


def _fit(relayed, direct, rows, columns, beside=""):
    frame = cohort(rows, columns)
    formula = f"Surv(time, status) ~ {' + '.join(names(columns))}"
    times, fits = ([], []), []
    for parties in (relayed, direct):
        add_frames(
            parties, {name: frame[n :: len(SITES)] for n, name in enumerate(SITES)}, f"d{rows}"
        )
    for number in range(REPEATS):
        for parties, measured in zip((relayed, direct), times, strict=True):
            study = Study(title=f"Run {number}{beside}", method="cox", formula=formula)
            study = approved(parties, study, f"d{rows}")
            with timed() as watch:
                fits.append(run(parties, study).to_dict()["coef"])
            measured.append(watch.seconds)
            parties.at_each_site(lambda site, study=study: site.steward.withdraw(study.id))
    require_same(fits[-2], fits[-1], 0, "the direct run")
    ours, peer = map(statistics.median, times)
    return Figure(
        f"Cox, {rows:,} × {columns}, 4 sites through a hub{beside}",
        seconds(ours),
        f"direct {seconds(peer)}",
        f"{ours / peer:.2f}×",
        "at most 1.5×",
        ours / peer <= 1.5,
    )


def _idle(hub, folder, relayed, direct):
    """Each holds a link and reports once a minute, as a gateway and a console do."""
    founding = hub.parts.joining.founders_link(hub.person, COORDINATOR)
    lead = Master.create("Another lead", folder / "idle-lead")
    at_hub = wait_for(ConsortiumAtHub.found(lead, founding, "Idle", "", ""))
    sites = [bare_site(at_hub, f"site {n}") for n in range(limits.SITES)]
    process = psutil.Process(hub.pids["hub"])

    async def report(site, delay):
        await asyncio.sleep(delay)
        call = calls.Report(consortium=at_hub.joined.id, card=site.card, confirmed="", plans=())
        async with client_of(hub, site.key) as client:
            await client.call(call, Consortium)

    async def idle():
        async with AsyncExitStack() as stack:
            before, waiting = process.memory_info().rss, []
            for site in sites:
                client = await stack.enter_async_context(client_of(hub, site.key))
                waiting.append(asyncio.create_task(is_called(await client.open_link(WAIT_PATH))))
            started, used = time.monotonic(), sum(process.cpu_times()[:2])
            step = IDLE_SECONDS / len(sites)
            await asyncio.gather(*(report(s, (n + 1) * step) for n, s in enumerate(sites)))
            share = (sum(process.cpu_times()[:2]) - used) / (time.monotonic() - started)
            after = process.memory_info().rss
            online = sum(each.is_online for each in (await at_hub.look())[0].sites)
            fit = await asyncio.to_thread(_fit, relayed, direct, 2_000, 5, ", beside those")
            for each in waiting:
                each.cancel()
        cost = Figure(
            f"{len(sites)} idle sites on one hub, for {IDLE_SECONDS} s",
            f"{share:.1%} of a core, {after / limits.MIB:.0f} MiB",
            f"without them {before / limits.MIB:.0f} MiB",
            f"{online} online at the end",
            "all online",
            online == len(sites),
        )
        return cost, fit

    return asyncio.run(idle())
