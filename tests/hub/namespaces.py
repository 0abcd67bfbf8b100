"""Hosts in network namespaces of the test's own, on a bridge that leads nowhere else."""

import os
import secrets
import subprocess
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from support.needs import lacking, program


class Machine(NamedTuple):
    name: str
    address: str

    @property
    def prefix(self):
        return [program("ip", "iproute2"), "netns", "exec", self.name]

    def run(self, *words, **options):
        return subprocess.run([*self.prefix, *words], capture_output=True, text=True, **options)

    def close_doors(self, may_dial):
        """Drop every inbound connection, and every outbound one but to this address and port."""
        rules = f"""table inet hospital {{
            chain input {{ type filter hook input priority 0; policy drop
                iif lo accept; ct state established accept; }}
            chain output {{ type filter hook output priority 0; policy drop
                oif lo accept; ip daddr {may_dial[0]} tcp dport {may_dial[1]} accept; }}
        }}"""
        self.run(program("nft", "nftables"), "--file", "-", input=rules, check=True)

    def browser(self, folder):
        """An executable that starts Chromium on this host."""
        script = folder / f"chromium-{self.name}"
        script.write_text(
            f'#!/bin/sh\nexec {" ".join(self.prefix)} {program("chromium", "chromium")} "$@"\n'
        )
        script.chmod(0o755)
        return str(script)


@contextmanager
def network(count):
    """The first machine holds the bridge."""
    if os.geteuid() != 0:
        lacking("needs root, for network namespaces")
    run = secrets.token_hex(3)
    machines = [Machine(f"sitefit-{run}-{n}", f"192.0.2.{n + 1}") for n in range(count)]

    def ip(words):
        subprocess.run([program("ip", "iproute2"), *words.split()], check=True)

    with ExitStack() as stack:
        first = machines[0]
        for number, machine in enumerate(machines):
            ip(f"netns add {machine.name}")
            stack.callback(ip, f"netns delete {machine.name}")
            if machine is first:
                ip(f"-n {first.name} link add wire type bridge")
            else:
                ip(
                    f"-n {first.name} link add port{number} type veth "
                    f"peer name wire netns {machine.name}"
                )
                ip(f"-n {first.name} link set port{number} master wire up")
            ip(f"-n {machine.name} address add {machine.address}/24 dev wire")
            for device in ("lo", "wire"):
                ip(f"-n {machine.name} link set {device} up")
        yield machines
