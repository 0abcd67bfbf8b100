"""Asks R for its answers."""

import json
import subprocess

from support.needs import program

_WRITE = 'jsonlite::write_json(out, "out.json", digits = NA, auto_unbox = TRUE, na = "null")'


def answers(folder, rows, script):
    """The script reads rows.csv, and fills the list `out`."""
    rows.to_csv(folder / "rows.csv", index=False)
    (folder / "fit.R").write_text(f"{script}\n{_WRITE}\n")
    command = [program("Rscript", "r-base-core"), "fit.R"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads((folder / "out.json").read_text())
