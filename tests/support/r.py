"""Asks R for its answers."""

import hashlib
import json
import subprocess

from support.needs import program

_WRITE = 'jsonlite::write_json(out, "out.json", digits = NA, auto_unbox = TRUE, na = "null")'


def answers(folder, rows, script):
    """The script reads rows.csv, and fills the list `out`."""
    return _run(folder, _input_files(script, {"rows": rows}))


def stored_answers(store, folder, frames, script):
    """Like `answers`, for a script that takes R a long time. It reads each frame as NAME.csv.

    The file `store` keeps R's answers beside a hash of the script and the frames. R is asked again,
    and the file is rewritten, whenever one of those changes or the file has been deleted.
    """
    files = _input_files(script, frames)
    digest = hashlib.sha256(json.dumps(files).encode()).hexdigest()
    if store.exists() and (stored := json.loads(store.read_text()))["asked"] == digest:
        return stored["answers"]
    found = _run(folder, files)
    store.write_text(json.dumps({"asked": digest, "answers": found}) + "\n")
    return found


def _input_files(script, frames):
    files = {f"{name}.csv": rows.to_csv(index=False) for name, rows in frames.items()}
    return files | {"fit.R": f"{script}\n{_WRITE}\n"}


def _run(folder, files):
    for name, text in files.items():
        (folder / name).write_text(text, encoding="utf-8")
    command = [program("Rscript", "r-base-core"), "fit.R"]
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return json.loads((folder / "out.json").read_text())
