"""What provisioning makes of the settings file. journey.py tries the result in a real machine."""

import importlib
import re
import tomllib

import pytest
import tomli_w
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

from sitefit_runtime.settings import Limits, Settings, Tls, settings_from_dict
from support.needs import ROOT

VAGRANT = ROOT / "vagrant"
USERS = {"sitefit-gateway": 901, "sitefit-console": 902, "sitefit-worker": 903, "_apt": 42}


@pytest.fixture
def load(monkeypatch, tmp_path):
    """The shipped settings, with changes."""
    monkeypatch.syspath_prepend(VAGRANT / "configure")

    def changed(**changes):
        shipped = tomllib.loads((VAGRANT / "settings.toml").read_text())
        (tmp_path / "settings.toml").write_text(tomli_w.dumps(shipped | changes))
        return importlib.import_module("settings").load(tmp_path / "settings.toml")

    return changed


def test_site_toml_and_the_firewall_allow_the_same_hosts(load):
    settings = load(
        master_networks=["192.0.2.0/24", "2001:db8::/32"],
        redcap_urls=["https://redcap.example/api/"],
        data_databases=["warehouse.example:1433"],
        database="postgresql://sitefit@audit.example/sitefit",
        update_ports=[3128],
        site={"limits": {"site_memory_mib": 999}, "trusted_proxies": ["192.0.2.5/32"]},
    )
    site = settings_from_dict(
        importlib.import_module("site_folder").site_toml(settings, 4000, True)
    )
    site.outbound.check_url("https://redcap.example/api/")
    site.outbound.check_database("warehouse.example", 1433)
    assert site.outbound.folders == ("/srv/sitefit-data",)
    assert (site.limits.site_memory_mib, site.limits.compute_memory_mib) == (999, 3000)

    addresses = {
        "redcap.example": ["198.51.100.1", "2001:db8::1"],
        "warehouse.example": ["198.51.100.2"],
        "audit.example": ["198.51.100.3"],
    }
    text = importlib.import_module("firewall").rules(settings, addresses.get, [], USERS.get)
    found = re.findall(r"chain (\w+) {\n(.*?)\n    }", text, re.DOTALL)
    chains = {name: [line.strip() for line in body.splitlines()] for name, body in found}
    assert chains["extraction"] == [
        "ip daddr 198.51.100.1/32 tcp dport 443 accept",
        "ip6 daddr 2001:db8::1/128 tcp dport 443 accept",
        "ip daddr 198.51.100.2/32 tcp dport 1433 accept",
    ]
    assert chains["audit_database"] == ["ip daddr 198.51.100.3/32 tcp dport 5432 accept"]
    assert "ip6 saddr 2001:db8::/32 tcp dport 8443 accept" in chains["input"]
    assert "meta skuid 42 tcp dport 3128 accept" in chains["output"]
    assert all("policy drop" in chains[name][0] for name in ("input", "forward", "output"))


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"master_network": []}, "unknown setting"),
        ({"gateway_port": "8443"}, "wrong kind of value for gateway_port"),
        ({"console_port": 22}, "same port"),
        ({"master_networks": ["192.0.2.0/24 accept"]}, "not a network"),
        ({"master_networks": ["fe80::%x accept/64"]}, "not a network"),
        ({"admin_networks": []}, "lock everyone out"),
        ({"data_databases": ["warehouse.example"]}, "no usable host and port"),
        ({"redcap_urls": ["http://redcap.example/api/"]}, "https://"),
        ({"data_folders": []}, "absolute paths"),
        ({"data_folders": ["/home/steward"]}, "outside /home"),
        ({"database": "postgresql://sitefit:secret@audit.example/x"}, "local/pgpass"),
        ({"policy": "../../etc/x.toml"}, "needs policy"),
        ({"site": {"outbound": {}}}, "sets outbound"),
    ],
)
def test_a_bad_setting_is_refused_by_name(load, change, words):
    with pytest.raises(SystemExit, match=words):
        load(**change)


def test_the_pinned_requirements_meet_the_projects_and_all_have_hashes():
    text = (VAGRANT / "requirements.txt").read_text()
    lines = [line for line in text.replace("\\\n", "").splitlines() if not line.startswith("#")]
    pattern = r"([\w-]+)==(\S+)( +--hash=sha256:[0-9a-f]{64})+"
    pins = dict(re.fullmatch(pattern, re.sub(" +", " ", line)).group(1, 2) for line in lines)

    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    extras = project["project"]["optional-dependencies"]
    wanted = project["build-system"]["requires"] + project["project"]["dependencies"]
    wanted += [each for extra in Requirement(extras["all"][0]).extras for each in extras[extra]]
    for requirement in map(Requirement, wanted):
        assert pins[canonicalize_name(requirement.name)] in requirement.specifier


def test_the_manual_names_every_setting(load):
    manual = (ROOT / "docs/operations.md").read_text()
    names = [*Settings.__struct_fields__, *Limits.__struct_fields__, *vars(load())]
    names.remove("tls")
    names += [f"tls.{name}" for name in Tls.__struct_fields__]
    assert [name for name in names if not re.search(rf"`\[?{name}\]?`", manual)] == []
