"""A site with the hospital's own certificate, and one behind the hospital's own proxy."""

import os
import re
from contextlib import closing, contextmanager
from types import SimpleNamespace

import pytest
from msgspec.structs import replace

from sitefit import SiteUnavailable
from sitefit._lab.sites import consortium
from sitefit._master import Master
from support import proxies
from support.needs import ROOT
from support.operating import site_command
from support.sites import add_patients, approved, command, cox_study, free_port, proposed, run
from support.wire import ask, connect, last_row

PROXY, MASTER, OTHER = "127.0.0.5", "127.0.0.9", "127.0.0.10"


@pytest.fixture
def issued(tmp_path):
    """A certificate for 127.0.0.1, from an authority that exists only here."""
    _, certificate, key = proxies.issued(tmp_path, "127.0.0.1")
    return {"certificate": str(certificate), "key": str(key)}


def test_without_a_pin_the_authority_and_the_host_name_decide(warm_host, issued, tmp_path):
    master = Master.create("Study lead")
    with consortium(["north"], {"tls": issued | {"pin": False}}, master) as parties:
        site = parties.sites["north"]
        assert site.card.tls_pin == ""
        file, misnamed = tmp_path / "study.toml", tmp_path / "misnamed.toml"
        parties.bind(cox_study()).save(file)
        misnamed.write_text(file.read_text().replace("127.0.0.1", "localhost"))
        trusting = os.environ | {"SSL_CERT_FILE": str(tmp_path / "ca.crt")}

        with pytest.raises(SiteUnavailable, match="certificate"):
            proposed(parties, cox_study())
        assert (
            "certificate" in command("sitefit", "propose", misnamed, ok=False, env=trusting).stdout
        )
        assert site.steward.studies() == []
        assert "pending" in command("sitefit", "propose", file, env=trusting).stdout
        assert "hospital's own" in site_command(site.home, "renew-certificate", ok=False)


@contextmanager
def nginx(site, folder):
    """Configured as in the manual."""
    manual = (ROOT / "docs/operations.md").read_text()
    server = re.search(r"```nginx\n(.*?)```", manual, re.DOTALL)[1]
    port, root = free_port(), site.home.root
    for example, ours in {
        "listen 443": f"proxy_bind {PROXY}; listen 127.0.0.1:{port}",
        "192.0.2.10:8443": site.home.settings.listen,
        "/etc/nginx/sitefit.crt": root / "tls.crt",
        "/etc/nginx/sitefit.key": root / "gateway/tls.key",
        "/etc/nginx/sitefit-gateway.crt": root / "tls.crt",
        "proxy_ssl_name sitefit.north.example": "proxy_ssl_name 'sitefit site'",
    }.items():
        assert example in server
        server = server.replace(example, str(ours))
    with proxies.nginx(server, folder, f"127.0.0.1:{port}"):
        yield f"127.0.0.1:{port}"


def test_behind_nginx_only_its_forwarded_addresses_count(warm_host, tmp_path):
    with consortium(["north"], {"trusted_proxies": [PROXY]}) as parties:
        site, master = parties.sites["north"], parties.master
        add_patients(parties)
        study = approved(parties, cox_study())
        expected = run(parties, study).to_dict()
        with nginx(site, tmp_path) as address:
            moved = study._with_site(master.card, replace(site.card, url=f"https://{address}"))
            assert run(parties, moved).to_dict() == expected
            assert last_row(site).address == "127.0.0.1"

            site.steward.add_master(master.card, [MASTER])
            settings = replace(site.home.settings, listen=address)
            front = SimpleNamespace(home=SimpleNamespace(root=site.home.root, settings=settings))
            claim = {"X-Forwarded-For": MASTER}
            for door, source, code in (
                (front, MASTER, "ok"),
                (front, OTHER, "address"),
                (site, OTHER, "address"),
            ):
                with closing(connect(door, source)) as connection:
                    assert ask(master, site, headers=claim, over=connection).code == code
                assert last_row(site).address == source
