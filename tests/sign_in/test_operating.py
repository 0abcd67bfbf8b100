"""What IT does: the doctor, backup and restore, and the manual."""

import re
import shutil
import tomllib

import msgspec
import pyrage
import pytest

from console.client import PASSWORD
from sign_in.mock_provider import DISCOVERY, SECRET
from sign_in.places import code, enrol, is_signed_in, made
from sitefit_admin.doctor import examine
from sitefit_network.sign_in_settings import ProviderSettings, SignIn
from sitefit_runtime.home import SiteHome
from support.needs import ROOT
from support.operating import PASSPHRASE, site_command


def test_the_doctor_names_the_providers_faults(warm_host, mock):
    with made("console", warm_host) as place:
        place.restart(provider=mock.settings(client_secret_file="secret"))
        secret = place.lab.home.root / "secret"

        def finding():
            findings = examine(SiteHome(place.lab.home.root), "IT")
            return next(f"{f.verdict} {f.text}" for f in findings if f.check == "provider")

        assert re.match("FAILED .*client_secret_file` names cannot be read", finding())
        secret.write_text(SECRET)
        secret.chmod(0o644)
        assert finding().startswith("FAILED Anyone can read")
        secret.chmod(0o600)
        assert finding().startswith(f"ok {mock.issuer} answers")
        mock.answers["/token"] = lambda: (401, {}, b"")
        assert re.match("FAILED .*secret has not expired", finding())
        mock.answers[DISCOVERY] = lambda: (503, {}, b"")
        assert finding().startswith("warning The sign-in provider cannot be reached")

        place.restart(provider=mock.settings(issuer=f"{mock.issuer}/login.microsoftonline.com"))
        assert re.match("warning Entra ID's portal does not take .*127.0.0.1.*localhost", finding())


@pytest.fixture
def quick_passphrase(monkeypatch):
    """Checking one is slow on purpose, and the tests of backups do that."""
    start = b"age-encryption.org/v1\n"
    monkeypatch.setattr(pyrage.passphrase, "encrypt", lambda plain, _: start + plain)
    monkeypatch.setattr(pyrage.passphrase, "decrypt", lambda sealed, _: sealed.removeprefix(start))


@pytest.mark.usefixtures("quick_passphrase")
@pytest.mark.parametrize("kind", ["console", "hub"])
def test_a_restore_brings_back_second_factors_and_the_provider(warm_host, mock, tmp_path, kind):
    with made(kind, warm_host) as place:
        root, file = place.lab.home.root, tmp_path / "backup"
        for name in ("secret", "ca.crt"):
            shutil.copy(mock.folder / name, root)
        place.restart(provider=mock.settings(client_secret_file="secret", ca_file="ca.crt"))
        user, vouched = place.user(), place.client()
        enrol(user, PASSWORD)
        mock.sign_in(vouched, sub="7", preferred_username="lead")
        place.command("backup", file, stdin=PASSPHRASE)
        place.lab.stop(kind)
        root.rename(tmp_path / "lost")

        said = place.command("restore", file, stdin=PASSPHRASE)
        place.lab.start(kind)
        assert (root / "secret").stat().st_mode & 0o777 == 0o600
        assert "sso:lead" not in said and not is_signed_in(vouched)
        mock.sign_in(vouched, sub="7", preferred_username="renamed")
        assert "You are sso:lead," in vouched.get("/account").text

        link = re.search(rf"{user.name}:? +\S+(/welcome/\S+)", said)[1]
        assert user.choose_password(link).status == 403
        user.post(link, {"password": PASSWORD, "repeated": PASSWORD, "code": code(user.key, 1)})
        assert "10 recovery codes left" in user.get("/account").text


def test_init_takes_a_contact(tmp_path):
    hub = ("--hub", "https://hub.example.org")
    site_command(tmp_path, "init", "--name", "north", *hub, "--contact", "data@north.example")
    assert SiteHome(tmp_path).settings.contact == "data@north.example"


def test_the_manual_names_every_setting_and_its_examples_are_valid():
    manual = (ROOT / "docs/reference/sign-in.md").read_text()
    names = ["require_second_factor", *ProviderSettings.__struct_fields__]
    assert [name for name in names if f"`{name}`" not in manual] == []
    examples = re.findall(r"```toml\n(.*?)```", manual, re.DOTALL)
    parsed = [msgspec.convert(tomllib.loads(each)["sign_in"], SignIn) for each in examples]
    assert len(parsed) == 4 and all(each.provider for each in parsed)
