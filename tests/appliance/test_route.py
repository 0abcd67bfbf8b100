"""The route through the hospital's router, on real hosts in network namespaces."""

import os
import signal
import subprocess
import sys
from contextlib import ExitStack

from hub.namespaces import network
from support.needs import ROOT
from support.wire import eventually

KEEP_ROUTE = ROOT / "vagrant/bin/keep-route"
FAR_AWAY = ("203.0.113.7", "100.64.0.7")  # one in each half of all addresses
_LISTEN = "import socket; s = socket.create_server(('', 8443)); print(flush=True); input()"
_CALL = "import socket, sys; socket.create_connection((sys.argv[2], 8443), 0.5, (sys.argv[1], 0))"


def stop(process):
    if process.returncode is None:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()


def test_replies_to_other_subnets_leave_by_the_bridge_while_the_route_is_kept():
    with ExitStack() as stack:
        router, appliance = stack.enter_context(network(2))

        def ip(host, *lines):
            host.run("ip", "-batch", "-", input="\n".join(lines), check=True)

        def start(*words):
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            process = subprocess.Popen([*appliance.prefix, *words], start_new_session=True, **pipes)
            stack.callback(stop, stack.enter_context(process))
            return process

        def is_answered(source):
            return not router.run(
                sys.executable, "-ISc", _CALL, source, appliance.address
            ).returncode

        ip(router, *(f"address add {each}/32 dev lo" for each in FAR_AWAY))
        ip(
            appliance,
            "link add nat type veth peer name nowhere",
            "address add 10.0.2.15/24 dev nat",
            "link set nowhere up",
            "link set nat up",
            "route add default via 10.0.2.2",
        )
        start(sys.executable, "-ISc", _LISTEN).stdout.readline()
        assert eventually(lambda: is_answered(router.address))
        assert not is_answered(FAR_AWAY[0])
        assert appliance.run(KEEP_ROUTE, "add", "198.51.100.1").returncode  # on no network here
        before = appliance.run("ip", "route").stdout

        keeper = start(KEEP_ROUTE, "keep", router.address)
        assert eventually(lambda: all(map(is_answered, FAR_AWAY)))
        assert " dev nat " in appliance.run("ip", "route", "get", "10.0.2.2").stdout
        # Vagrant does this to a bridge at each start in VirtualBox.
        ip(
            appliance,
            "link set wire down",
            "address flush dev wire",
            f"address add {appliance.address}/24 dev wire",
            "link set wire up",
        )
        assert eventually(lambda: all(map(is_answered, FAR_AWAY)))

        stop(keeper)
        appliance.run(KEEP_ROUTE, "remove", router.address, check=True)
        assert appliance.run("ip", "route").stdout == before
