"""An investigator who joins by a link and handles no cards."""

from sitefit._blocking import wait_for
from sitefit._master import Master
from sitefit_console.consortia import Consortia
from support.hubs import NAME, at_a_hub, refreshed
from support.sites import cox_study


def test_join_by_a_link_and_add_the_consortiums_sites(workbench, warm_host, tmp_path):
    Master.create("Second lead")
    at = workbench.upload("/studies", {"s": cox_study()._spec.to_toml().encode()}).headers[
        "Location"
    ]
    assert "not a whole invitation link" in workbench.post("/consortia", {"link": "x"}).text
    with at_a_hub(tmp_path / "first") as world:
        link = wait_for(world.at_hub.invite("Second lead", "investigator", 1))
        workbench.post("/consortia", {"link": link.text, "contact": "second@example.org"})
        assert f"{NAME} at {link.hub.name}" in workbench.ask("GET", "/").text
        for site in world.parties.sites.values():
            fingerprint = refreshed(site).roster.fingerprint
            Consortia(site.steward).confirm(fingerprint)

        adding = f"{at}/add-consortium"
        assert "you have not confirmed" in workbench.post(adding, {"consortium": NAME}).text
        assert (
            workbench.post(adding, {"consortium": NAME, "fingerprint": fingerprint}).status == 303
        )
        workbench.post(f"{at}/propose")
        text = workbench.ask("GET", at).text
        assert text.count("through a hub") == text.count("pending") == 2
