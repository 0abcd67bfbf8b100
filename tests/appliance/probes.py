"""Runs as root in the guest, and prints which connections get through, as JSON.

The other hosts are a network namespace made here, and every listener is this file's or the site's.

python3 probes.py '[[USER-OR-SOURCE-ADDRESS, HOST, PORT], ...]'
"""

import json
import subprocess
import sys
from contextlib import ExitStack

APPLIANCE = "192.0.2.254"
OTHERS = ("192.0.2.1", "192.0.2.129", "192.0.2.130", "192.0.2.200", "192.0.2.201")
OTHERS_PORTS = (80, 4443, 5432, 7777)
STRAY_PORT = 7777

_OUTSIDE = ["ip", "netns", "exec", "outside"]
_LISTEN = """
import socket, sys
held = [socket.create_server(("", int(port)), backlog=128) for port in sys.argv[1:]]
print(flush=True)
sys.stdin.read()
"""
_CONNECT = """
import socket, sys
source, host, port = sys.argv[1:]
try:
    socket.create_connection((host, int(port)), 3, (source, 0)).close()
    print("open")
except (TimeoutError, PermissionError):
    print("dropped")
"""


def run(script):
    subprocess.run(["bash", "-ec", script], check=True)


def attempt(who, host, port):
    if who in OTHERS:
        prefix, source = _OUTSIDE, who
    else:
        prefix, source = ["setpriv", "--reuid", who], ""
    command = [*prefix, "python3", "-IS", "-c", _CONNECT, source, host, str(port)]
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, text=True).stdout.strip()


def main(attempts):
    with ExitStack() as stack:
        run("ip netns add outside")
        stack.callback(run, "ip netns delete outside")
        run(
            f"""ip link add inside type veth peer name wire netns outside
            ip address add {APPLIANCE}/24 dev inside
            ip link set inside up
            for each in {" ".join(OTHERS)}; do ip -n outside address add $each/24 dev wire; done
            ip -n outside link set wire up"""
        )
        for prefix, ports in ((_OUTSIDE, OTHERS_PORTS), ([], [STRAY_PORT])):
            command = [*prefix, "python3", "-c", _LISTEN, *map(str, ports)]
            pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
            stack.enter_context(subprocess.Popen(command, **pipes)).stdout.readline()

        guarded = [attempt(*each) for each in attempts]
        # The control: without the rules, each of those same connections is made.
        # The service is stopped too, since one that had just started would load the rules again.
        run("systemctl stop firewall-for-sitefit.{timer,service}; nft flush ruleset")
        stack.callback(run, "nft -f /etc/nftables.conf; systemctl start firewall-for-sitefit.timer")
        print(json.dumps({"guarded": guarded, "control": [attempt(*each) for each in attempts]}))


if __name__ == "__main__":
    main(json.loads(sys.argv[1]))
