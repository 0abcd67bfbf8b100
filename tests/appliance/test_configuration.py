"""What provisioning makes of the settings file. journey.py tries the result in a real machine."""

import importlib
import re
import subprocess
import tomllib

import pytest
import tomli_w
from packaging.requirements import Requirement
from packaging.utils import canonicalize_name
from yarl import URL

from sitefit_runtime.home import SiteHome
from sitefit_runtime.settings import settings_from_dict
from support.needs import ROOT

VAGRANT = ROOT / "vagrant"
USERS = {"sitefit-gateway": 901, "sitefit-console": 902, "sitefit-worker": 903, "_apt": 42}
BRIDGE = {"bridge": "eth0", "address": "192.0.2.10"}
PROVIDER = {
    "issuer": "https://login.north.example:8443/realms/staff",
    "client_id": "sitefit",
    "client_secret_file": "client-secret",
    "roles": {"steward": ["stewards"]},
}


@pytest.fixture
def load(monkeypatch, tmp_path):
    """The shipped settings, with changes."""
    monkeypatch.syspath_prepend(VAGRANT / "configure")

    def changed(**changes):
        shipped = tomllib.loads((VAGRANT / "settings.toml").read_text())
        (tmp_path / "settings.toml").write_text(tomli_w.dumps(shipped | changes))
        return importlib.import_module("settings").load(tmp_path / "settings.toml")

    return changed


def chains_in(rules):
    found = re.findall(r"chain (\w+) {\n(.*?)\n    }", rules, re.DOTALL)
    return {name: [line.strip() for line in body.splitlines()] for name, body in found}


def test_with_hubs_and_no_url_nothing_lets_a_master_in(load):
    hubs = ["https://hub.example.org", "https://hub.north.example:8443"]
    settings = load(
        url="", hubs=hubs, proxy="http://proxy.example:3128", no_proxy=["north.example"]
    )
    site = settings_from_dict(
        importlib.import_module("site_folder").site_toml(settings, 4000, True)
    )
    assert site.is_relayed and not site.listen and list(site.hubs) == hubs

    addresses = {"proxy.example": ["198.51.100.1"], "hub.north.example": ["198.51.100.2"]}
    chains = chains_in(
        importlib.import_module("firewall").rules(settings, addresses.get, [], USERS.get)
    )
    assert not [line for line in chains["input"] if "8443" in line]
    assert chains["hubs"] == [
        "ip daddr 198.51.100.2/32 tcp dport 8443 accept",
        "ip daddr 198.51.100.1/32 tcp dport 3128 accept",
    ]
    assert "meta skuid 42 ip daddr 198.51.100.1/32 tcp dport 3128 accept" in chains["output"]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_proxys_password_reaches_the_services_whole_and_nobody_else(load, tmp_path, encoding):
    password = "p@ss: w/rd#'\"$(x)é"
    (tmp_path / "proxy-login").write_bytes(f"NORTH\\it:{password} \r\n\r\n".encode(encoding))
    settings = load(proxy="http://proxy.example:3128")
    importlib.import_module("proxy").apply(settings, tmp_path, tmp_path)
    script = ". etc/sitefit/proxy.env; echo $https_proxy"
    url = URL(subprocess.check_output(["bash", "-c", script], cwd=tmp_path, text=True).strip())
    assert (url.user, url.password, url.host) == ("NORTH\\it", password, "proxy.example")
    written = [path for path in (tmp_path / "etc").rglob("*") if path.is_file()]
    assert [path.stat().st_mode & 0o777 for path in written] == [0o600] * 2

    importlib.import_module("proxy").apply(load(), tmp_path, tmp_path)
    assert not any(path.exists() for path in written)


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
    chains = chains_in(text)
    assert chains["extraction"] == [
        "ip daddr 198.51.100.1/32 tcp dport 443 accept",
        "ip6 daddr 2001:db8::1/128 tcp dport 443 accept",
        "ip daddr 198.51.100.2/32 tcp dport 1433 accept",
    ]
    assert chains["audit_database"] == ["ip daddr 198.51.100.3/32 tcp dport 5432 accept"]
    assert "ip6 saddr 2001:db8::/32 tcp dport 8443 accept" in chains["input"]
    assert "meta skuid 42 tcp dport 3128 accept" in chains["output"]
    assert all("policy drop" in chains[name][0] for name in ("input", "forward", "output"))


def test_only_the_console_and_root_reach_the_provider(load):
    firewall = importlib.import_module("firewall")
    addresses = {"login.north.example": ["198.51.100.1"], "proxy.example": ["198.51.100.2"]}
    settings = load(
        sign_in={"provider": PROVIDER},
        provider_urls=["https://keys.elsewhere.example"],
        proxy="http://proxy.example:3128",
        no_proxy=["north.example"],
    )
    chains = chains_in(firewall.rules(settings, addresses.get, [], USERS.get))
    assert chains["provider"] == [
        "ip daddr 198.51.100.1/32 tcp dport 8443 accept",
        "ip daddr 198.51.100.2/32 tcp dport 3128 accept",
    ]
    jump = chains["output"].index("meta skuid { 902, 0 } jump provider")
    assert jump < chains["output"].index("meta skuid { 901, 902 } goto audit_database")
    assert chains_in(firewall.rules(load(), addresses.get, [], USERS.get))["provider"] == [""]


def test_the_contact_and_sign_in_reach_the_site_and_the_secret_only_the_console(load, tmp_path):
    folder, home = importlib.import_module("site_folder"), SiteHome(tmp_path / "site")
    settings = load(
        contact="data@north.example", sign_in={"require_second_factor": True, "provider": PROVIDER}
    )
    site = settings_from_dict(folder.site_toml(settings, 4000, True))
    assert site.contact == "data@north.example" and site.sign_in.require_second_factor

    home.console.mkdir(parents=True)
    (tmp_path / "client-secret").write_text("a secret")
    folder.take_provider_files(home, settings, tmp_path)
    folder.drop_unused_provider_files(home, settings)
    copy = home.root / site.sign_in.provider.client_secret_file
    assert (copy.parent, copy.read_text()) == (home.console, "a secret")
    assert copy.stat().st_mode & 0o777 == 0o600
    folder.drop_unused_provider_files(home, load())
    assert not copy.exists()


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
        ({"router": "192.0.2.1"}, "router but no bridge"),
        (BRIDGE | {"router": "router.north.example"}, "IPv4 address"),
        (BRIDGE | {"router": "192.0.2.1\nx=1"}, "IPv4 address"),
        (BRIDGE | {"router": "127.0.0.1"}, "a host on the bridged network"),
        (BRIDGE | {"router": "192.0.3.1"}, "another host in 192.0.2.0/24"),
        (BRIDGE | {"router": "192.0.2.10"}, "another host"),
        (BRIDGE | {"router": "192.0.2.255"}, "another host"),
        (BRIDGE | {"router": "192.0.2.1", "netmask": "255.0.255.0"}, "address and netmask"),
        ({"url": ""}, "needs a url, or hubs"),
        ({"hubs": ["http://hub.example.org"]}, "https://"),
        ({"proxy": "http://it:secret@proxy.example:3128"}, "local/proxy-login"),
        ({"no_proxy": ['a" "b']}, "no_proxy"),
        ({"policy": "../../etc/x.toml"}, "needs policy"),
        ({"site": {"outbound": {}}}, "sets outbound"),
        ({"site": {"sign_in": {}}}, "sets sign_in"),
        ({"sign_in": {"provider": "keycloak"}}, "needs a value for sign_in.provider.issuer"),
        ({"sign_in": {"provider": PROVIDER | {"issuer": "http://login.example"}}}, "https://"),
        ({"sign_in": {"provider": PROVIDER | {"client_secret": "x"}}}, "belongs in a file"),
        ({"sign_in": {"provider": PROVIDER | {"ca_file": "../ca.crt"}}}, "a file in local/"),
    ],
)
def test_a_bad_setting_is_refused_by_name(load, change, words):
    with pytest.raises(SystemExit, match=words):
        load(**change)


def test_a_router_may_go_with_dhcp_and_a_bridge_of_the_release_needs_none(load):
    assert load(bridge="eth0", router="192.0.2.1").router == "192.0.2.1"
    assert load(**BRIDGE, netmask="255.255.254.0", router="192.0.3.1").router == "192.0.3.1"
    assert not load(**BRIDGE, box="debian/bookworm64").router


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["vmware"], "not an option or a provider"),
        (["--output"], "needs a value"),
        (["--disk-gib", "4"], "from 8 to 2000"),
        (["--mirror", "http://it:secret@mirror.example/debian"], "no password"),
    ],
)
def test_the_box_is_not_built_from_a_bad_argument(words, cause):
    done = subprocess.run([VAGRANT / "build-box", *words], capture_output=True, text=True)
    assert done.returncode == 1 and cause in done.stderr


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


def test_its_guide_names_every_setting_of_the_appliance(load):
    guide = (ROOT / "docs/operations.md").read_text()
    assert [name for name in vars(load()) if not re.search(rf"`\[?{name}\]?`", guide)] == []
