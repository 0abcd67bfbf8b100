"""An appliance that opens no port, provisioned through a proxy. `make test-appliance` runs it.

The proxy demands a password, and the guest reaches it through SSH. Behind it, on the host's
loopback, are the hub and a server of wheels, with certificates from the hospital's own authority.
The box comes from that server too. The machine's bridge takes an address by DHCP.
"""

import json
import re
import subprocess
import threading
from contextlib import ExitStack, contextmanager
from functools import partial
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import pytest

from appliance.box import box_settings
from appliance.hospital_network import FAR_AWAY, ROUTER, call, hospital_network
from appliance.machine import emulated_machine
from appliance.probes import APPLIANCE
from sitefit._blocking import wait_for
from sitefit._hubs import ConsortiumAtHub
from sitefit._lab.hub import COORDINATOR, running_hub
from sitefit._lab.sites import Consortium
from sitefit._master import Master
from sitefit_network.certificates import serving_context
from support import proxies
from support.needs import ROOT
from support.sites import cox_study, free_port, patients, run

pytestmark = pytest.mark.timeout(5400)

BEYOND = "127.0.0.2"
MASTER, OTHER_HOST = "192.0.2.1", "192.0.2.201"


@contextmanager
def file_server(folder, certificate, key):
    handler = partial(SimpleHTTPRequestHandler, directory=folder)
    with ThreadingHTTPServer((BEYOND, 0), handler) as server:
        tls = serving_context(folder, certificate, key)
        server.socket = tls.wrap_socket(server.socket, server_side=True)
        threading.Thread(target=server.serve_forever).start()
        try:
            yield f"https://{BEYOND}:{server.server_port}/"
        finally:
            server.shutdown()


def test_it_is_provisioned_joins_and_fits_through_the_proxy(tmp_path, monkeypatch):
    authority, certificate, key = proxies.issued(tmp_path, BEYOND)
    monkeypatch.setenv("SSL_CERT_FILE", str(authority))
    with ExitStack() as stack:
        vm = stack.enter_context(emulated_machine())
        hospital = stack.enter_context(hospital_network(vm, dhcp=True))
        wheels = (vm.local / "wheels").rename(vm.folder / "wheels")
        (wheels / "Packages").touch()
        (wheels / "site.box").symlink_to(box_settings()["box_url"])
        vm.as_owner["env"]["CURL_CA_BUNDLE"] = str(vm.local / "ca.crt")
        mirror = stack.enter_context(file_server(wheels, certificate, key))
        place, port = f"{BEYOND}:{free_port()}", free_port()
        its_own = {"certificate": str(certificate), "key": str(key)}
        hub = stack.enter_context(
            running_hub({"url": f"https://{place}", "listen": place} | its_own)
        )
        _, proxy_log = stack.enter_context(proxies.tinyproxy(tmp_path, "127.0.0.1", port))

        (vm.local / "ca.crt").write_bytes(authority.read_bytes())
        (vm.local / "proxy-login").write_text(f"{proxies.USER}:{proxies.PASSWORD}\n")
        vm.configure(
            {
                "name": "north",
                "hubs": [f"https://{place}"],
                "proxy": "http://127.0.0.1:3128",
                "console_port": free_port(),
                "master_networks": [f"{MASTER}/32"],  # left over, and of no effect without a url
                "admin_networks": ["10.0.2.2/32", f"{FAR_AWAY}/32"],
                "box_url": f"{mirror}site.box",
                "box_sha256": box_settings()["box_sha256"],
                "bridge": "eth0",
                "router": ROUTER,
                "memory_mib": 3072,
                "cpus": 2,
            }
        )
        vm.vagrant("up", "--no-provision", "--no-destroy-on-error")
        forward = [*vm.ssh_command("-R", f"127.0.0.1:3128:127.0.0.1:{port}"), "echo; cat"]
        tunnel = stack.enter_context(
            subprocess.Popen(forward, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        )
        stack.callback(tunnel.terminate)
        assert tunnel.stdout.readline()
        vm.put("/etc/pip.conf", f"[download]\nno-index = true\nfind-links = {mirror}\n".encode())
        vm.put("/etc/apt/sources.list", f"deb [trusted=yes] {mirror} ./\n".encode())

        said = vm.vagrant("provision")
        assert "Downloading the requirements" in said and "FAILED" not in said
        assert re.search(r"ok +hubs +They can be reached", said)
        assert proxies.PASSWORD not in said
        assert call(hospital, FAR_AWAY, 22) == "answered"
        downloads = proxy_log.read_text().count("CONNECT")
        vm.shell("apt-get update --error-on=any")
        assert proxy_log.read_text().count("CONNECT") > downloads > 0

        master = Master.create("Study lead")
        founding = hub.parts.joining.founders_link(hub.person, COORDINATOR)
        at_hub = wait_for(ConsortiumAtHub.found(master, founding, "Lab", "", ""))
        vm.shell(f"sitefit-site consortium join {wait_for(at_hub.invite('north', 'site', 1)).text}")
        roster = wait_for(at_hub.roster())
        vm.put("/srv/sitefit-data/rows.csv", patients(200, 0).to_csv(index=False).encode())
        vm.shell(
            f"""sitefit-site consortium confirm {roster.id}
            sitefit-site source add rows /srv/sitefit-data/rows.csv"""
        )
        parties = Consortium(master, [])
        study = cox_study()._with_site(master.card, *roster.members)
        parties.propose(study)
        vm.shell(f"sitefit-site study approve {study.id}")
        assert run(parties, study, timeout=300).to_dict()["n"] == 200
        assert f"via hub {place}" in vm.shell("sitefit-site audit tail")
        assert re.search(r"ok +hubs +It is in touch with Lab", vm.shell("sitefit-site doctor"))
        assert wait_for(at_hub.look())[0].plans[0].states == {"north": "approved"}  # by its console

        assert "8443" not in vm.shell("ss -Htln; nft list chain inet sitefit input")
        assert proxies.PASSWORD not in vm.shell(
            "journalctl --no-pager; cat /var/lib/sitefit/site.toml"
        )
        attempts = {
            ("sitefit-gateway", "127.0.0.1", 3128): "open",
            ("sitefit-worker", "127.0.0.1", 3128): "dropped",
            ("sitefit-gateway", OTHER_HOST, 4443): "dropped",
            (MASTER, APPLIANCE, 7777): "dropped",
        }
        probes = (ROOT / "tests/appliance/probes.py").read_bytes()
        seen = json.loads(vm.shell(f"python3 - '{json.dumps(list(attempts))}'", stdin=probes))
        assert seen == {"guarded": list(attempts.values()), "control": ["open"] * len(attempts)}
