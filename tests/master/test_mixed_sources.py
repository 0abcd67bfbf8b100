import numpy as np
import pandas as pd
import pytest
from statsmodels.duration.hazard_regression import PHReg

import sitefit
from sitefit._lab.sites import consortium
from sitefit._lab.synthetic import hospitals
from sitefit_protocol.sources import Source
from sitefit_runtime.calls import Terms
from support.postgres import postgres
from support.redcap_server import Project, redcap_server
from support.sites import approved, cox_study, custom_host, proposed, run


def test_a_file_redcap_and_postgresql_give_the_pooled_answer(tmp_path):
    data = hospitals()
    data["north"].to_csv(tmp_path / "north.csv", index=False, sep=";", decimal=",")
    project = Project.from_frame(data["river"], identifiers=["response"])
    with redcap_server(project) as redcap, postgres() as database:
        database.load("patients", data["valley"])
        sources = {
            "north": Source(location=str(tmp_path / "north.csv")),
            "river": Source(
                location=redcap.url, secret=redcap.token, settings={"ca_file": redcap.ca_file}
            ),
            "valley": Source(location=database.url_with_password, settings={"table": "patients"}),
        }
        outbound = {"urls": [redcap.url], "databases": [database.address]}
        with (
            (tmp_path / "stderr").open("w") as log,
            custom_host("sitefit._lab.host", log) as host,
            consortium(data, {"outbound": outbound}, host=host) as parties,
        ):
            parties.at_each_site(lambda site: site.steward.add_source("data", sources[site.name]))
            study = cox_study(formula="Surv(time, status) ~ age + stage + log(marker)")
            fit = run(parties, approved(parties, study)).to_dict()

            flagged = proposed(parties, cox_study(formula="Surv(time, status) ~ response"))
            with pytest.raises(sitefit.DataError, match="`identifiers`: response"):
                parties.sites["river"].steward.approve(flagged.id, Terms(source="data"))

            kept = [(tmp_path / "stderr").read_bytes()]
            for site in parties.sites.values():
                kept += [path.read_bytes() for path in site.home.root.rglob("*") if path.is_file()]
                kept.append(str(site.steward.sources()).encode())
            for secret in (redcap.token, database.password):
                assert not any(secret.encode() in content for content in kept)

    rows = pd.concat(data, names=["site", "row"]).reset_index()
    columns = np.column_stack(
        [rows.age, rows.stage == "II", rows.stage == "III", np.log(rows.marker)]
    )
    pooled = PHReg(rows.time, columns, rows.status, strata=rows.site, ties="efron").fit()
    assert np.all(np.abs(fit["coef"] - pooled.params) < 1e-7 * pooled.bse)
    assert fit["se"] == pytest.approx(pooled.bse, rel=1e-6)
