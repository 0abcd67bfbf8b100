"""A site that moves to PostgreSQL, and is then backed up and restored."""

from sitefit_admin.common import acting
from sitefit_runtime.home import SiteHome
from support.operating import new_database, serving, site_command, stop
from support.sites import run
from support.wire import ask, send, token_for


def all_rows(root):
    with acting(SiteHome(root), "steward") as steward:
        return list(steward.log.rows())


def test_moving_keeps_the_chain_the_masters_and_the_spent_tokens(
    parties, site, study, server, tmp_path, monkeypatch
):
    url, root = new_database(server), site.home.root
    expected, token = run(parties, study).to_dict(), token_for(parties.master, site)
    assert send(site, token=token).code == "ok"
    assert "is running" in site_command(root, "move-to-postgres", url, ok=False)
    stop(site)
    before = all_rows(root)
    assert "not a PostgreSQL URL" in site_command(root, "move-to-postgres", "mysql://x", ok=False)
    site_command(root, "move-to-postgres", url)

    assert "# This site's settings." in site.home.settings_file.read_text()
    assert all_rows(root)[:-1] == before
    assert not (site.home.audit / "audit.db").exists()
    with serving(root):
        assert send(site, token=token).code == "token"
        assert run(parties, study).to_dict() == expected
        assert "intact" in site_command(root, "audit", "verify")
        assert "holds the database's password" in site_command(root, "doctor", ok=None)

    passfile = tmp_path / "pgpass"
    passfile.touch(0o600)
    passfile.write_text(f"*:*:*:*:{server.password}\n")
    text = site.home.settings_file.read_text()
    site.home.settings_file.write_text(text.replace(f":{server.password}", ""))
    monkeypatch.setenv("PGPASSFILE", str(passfile))
    assert len(all_rows(root)) > len(before)


def test_a_backup_restores_to_sqlite_a_new_postgres_or_the_one_that_survived(
    parties, site, server, tmp_path
):
    url, root, backup = new_database(server), site.home.root, tmp_path / "b"
    stop(site)
    site_command(root, "move-to-postgres", url)
    with serving(root):
        site_command(root, "backup", backup)
        in_backup = all_rows(root)[:-1]
        ask(parties.master, site)
    everything = all_rows(root)

    assert "--database URL" in site_command(tmp_path / "a", "restore", backup, ok=False)
    choices = {"sqlite": in_backup, new_database(server): in_backup, url: everything}
    for number, (database, expected) in enumerate(choices.items()):
        new = tmp_path / str(number)
        said = site_command(new, "restore", backup, "--database", database)
        assert ("kept 2 newer audit rows" in said) == (database == url)
        rows = all_rows(new)
        assert rows[:-2] == expected
        assert [row.action for row in rows[-2:]] == ["site.restore", "master.revoke"]
        assert all_rows(root)[: len(everything) + 1] == everything or database == url
    with serving(new):
        assert "intact" in site_command(new, "audit", "verify")

    said = site_command(tmp_path / "0", "move-to-postgres", url, ok=False)
    assert "already holds another audit log" in said

    passwords = [SiteHome(new).gateway / ".pgpass", SiteHome(new).console / ".pgpass"]
    for each in passwords:
        each.write_text("given after the backup")
    site_command(new, "restore", backup, "--replace", "--database", new_database(server))
    assert [each.read_text() for each in passwords] == ["given after the backup"] * 2
