"""Each fault is found, with its fix."""

import shutil
import time
from datetime import timedelta

from sitefit_runtime import certificates
from support.operating import site_command, sql, stop


def findings(site, ok=None):
    lines = [
        line.split(maxsplit=2) for line in site_command(site.home, "doctor", ok=ok).splitlines()
    ]
    return {check: f"{verdict} {text}" for verdict, check, text in lines}


def test_a_sound_site_passes_even_when_it_is_stopped(site, tmp_path):
    found = findings(site)
    assert found["gateway"].startswith("ok")
    assert found["backup"].startswith("warning None was made")
    site_command(site.home, "backup", tmp_path / "b")
    stop(site)
    found = findings(site, ok=True)
    for check in ("settings", "permissions", "certificate", "sandbox", "chain", "backup"):
        assert found[check].startswith("ok"), found[check]
    assert found["gateway"].startswith("warning Nothing listens")


def test_faults_are_all_found_at_once(site, monkeypatch):
    site.stop("gateway")
    site.home.worker.chmod(0o750)
    sql(site.steward.log.database, "UPDATE audit SET actor = 'another' WHERE seq = 2")
    monkeypatch.setattr("sitefit_network.certificates._LIFETIME", timedelta(hours=-1))
    certificates.write_self_signed(site.home, certificates.private_key(site.home))
    usage, now = shutil.disk_usage("/")._replace(free=5 * 2**20), time.time()
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    monkeypatch.setattr(time, "time", lambda: now - 600)

    found = findings(site, ok=False)
    expected = {
        "permissions": f"chmod go= {site.home.worker}",
        "disk": "5 MiB are free. Add space",
        "certificate": "sitefit-site renew-certificate",
        "gateway": "Start the site",
        "clock": "timedatectl",
        "chain": "Row 2 was edited",
    }
    for check, words in expected.items():
        assert found[check].startswith("FAILED") and words in found[check], found[check]

    (site.home.audit / "audit.db").unlink()
    assert "Restore it from a backup" in findings(site, ok=False)["chain"]
    assert not (site.home.audit / "audit.db").exists()
