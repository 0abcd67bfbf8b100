"""`sitefit demo --serve`."""

import signal
import subprocess
from types import SimpleNamespace
from urllib.parse import urlsplit

import pytest

from console.client import Client
from support.sites import BIN


def test_it_prints_a_link_to_a_console_with_history_and_stops_cleanly():
    command = [BIN / "sitefit", "demo", "--serve"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as demo:
        try:
            link = urlsplit(next(line for line in demo.stdout if "/welcome/" in line).strip())
            client = Client(SimpleNamespace(settings=SimpleNamespace(console=link.netloc)))
            assert client.choose_password(link.path, "visitor").location == "/"
            text = client.get("/").text
            for said in ("1 proposal awaits", "Response to treatment", "Open flags 2", "Closed"):
                assert said in text
        finally:
            demo.send_signal(signal.SIGTERM)
        assert "files deleted" in demo.stdout.read()
    assert demo.returncode == 0
    with pytest.raises(ConnectionRefusedError):
        client.get("/")
