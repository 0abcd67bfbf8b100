"""`sitefit demo --serve`."""

import re
import signal
import subprocess
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest

from console.client import Client
from support.sites import BIN
from support.wire import eventually


def test_it_prints_links_to_a_console_with_history_and_a_hub_and_stops_cleanly():
    command = [BIN / "sitefit", "demo", "--serve"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo:
        try:
            links = (urlsplit(line.strip()) for line in demo.stdout if "/welcome/" in line)
            link, at_hub = next(links), next(links)
            client, coordinator = (
                Client(SimpleNamespace(settings=SimpleNamespace(console=each.netloc)))
                for each in (link, at_hub)
            )
            assert client.choose_password(link.path, "visitor").location == "/"
            text = client.get("/").text
            for said in ("1 proposal awaits", "Response to treatment", "Open flags 2", "Closed"):
                assert said in text
            coordinator.choose_password(at_hub.path)
            path = re.search(r"/consortia/\w{32}", coordinator.get("/").html)[0]
            eventually(lambda: "has yet to decide on plan" in coordinator.get(path).text)
            assert coordinator.get(path).text.count("through the hub steward@") == 2
        finally:
            demo.send_signal(signal.SIGTERM)
        assert "files deleted" in demo.stdout.read()
    assert demo.returncode == 0
    with pytest.raises(ConnectionRefusedError):
        client.get("/")
