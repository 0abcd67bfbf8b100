"""Where the bridge leads: a network namespace with a router, and another subnet behind it.

The cable is a tap device there, whose frames travel to and from QEMU by UDP on loopback.
"""

import fcntl
import select
import socket
import struct
import subprocess
import sys
import threading
from contextlib import ExitStack, contextmanager, suppress

from hub.namespaces import network
from support.needs import program

ROUTER, BRIDGED, FAR_AWAY = "198.51.100.1", "198.51.100.10", "203.0.113.7"

_TUNSETIFF, _BARE_TAP = 0x400454CA, 0x1002
_CALL = """
import socket, sys
source, host, port = sys.argv[1:]
try:
    socket.create_connection((host, int(port)), 10, (source, 0)).close()
    print("answered")
except TimeoutError:
    print("no reply")
"""


def call(hospital, source, port):
    """What a caller at this address makes of the appliance's port on the bridge."""
    words = (sys.executable, "-IS", "-c", _CALL, source, BRIDGED, str(port))
    return hospital.run(*words, check=True).stdout.strip()


@contextmanager
def hospital_network(vm, dhcp=False):
    with ExitStack() as stack:
        (hospital,) = stack.enter_context(network(1))
        name = hospital.name.replace("sitefit", "tap")
        tap = stack.enter_context(open("/dev/net/tun", "r+b", buffering=0))
        fcntl.ioctl(tap, _TUNSETIFF, struct.pack("16sH22x", name.encode(), _BARE_TAP))
        subprocess.run(
            [hospital.prefix[0], "link", "set", name, "netns", hospital.name], check=True
        )
        for words in (
            f"link set {name} up",
            f"address add {ROUTER}/24 dev {name}",
            f"address add {FAR_AWAY}/32 dev lo",
        ):
            hospital.run("ip", *words.split(), check=True)

        cable = stack.enter_context(socket.socket(type=socket.SOCK_DGRAM))
        qemus_end, our_end = (("127.0.0.1", port) for port in vm.cable_ports)
        cable.bind(our_end)
        done = threading.Event()

        def carry():
            while not done.is_set():
                ready, _, _ = select.select([tap, cable], [], [], 0.5)
                with suppress(OSError):
                    if tap in ready:
                        cable.sendto(tap.read(65536), qemus_end)
                    if cable in ready:
                        tap.write(cable.recv(65536))

        carrier = threading.Thread(target=carry)
        carrier.start()
        stack.callback(carrier.join)
        stack.callback(done.set)
        if dhcp:
            options = ["--keep-in-foreground", "--conf-file=/dev/null", "--port=0", "--pid-file="]
            options += [f"--dhcp-range={BRIDGED},{BRIDGED}", "--leasefile-ro", "--no-ping"]
            command = [*hospital.prefix, program("dnsmasq", "dnsmasq-base"), *options]
            stack.callback(stack.enter_context(subprocess.Popen(command)).terminate)
        yield hospital
