"""Runs commands and fits under whichever sitefit this Python has, through public names alone.

It reads a JSON list of steps, and prints how each ended. One process saves many start-ups.
"""

import atexit
import gc
import io
import json
import sys
from contextlib import redirect_stderr, redirect_stdout
from importlib.metadata import entry_points

# This process is short, and collecting garbage during its imports would take a third of its time.
gc.disable()
atexit.register(gc.freeze)

import sitefit  # noqa: E402


def command(program, *arguments):
    (entry,) = entry_points(group="console_scripts", name=program)
    out, err = (io.TextIOWrapper(io.BytesIO(), write_through=True) for _ in range(2))
    sys.argv, status = [program, *arguments], 0
    with redirect_stdout(out), redirect_stderr(err):
        try:
            entry.load()()
        except SystemExit as ended:
            status = ended.code
    said = [each.buffer.getvalue().decode() for each in (out, err)]
    return {"out": said[0], "error": f"{status} {''.join(said)}" if status else ""}


def fit(path):
    try:
        result = sitefit.run(sitefit.Study.load(path))
    except sitefit.SitefitError as error:
        return {"error": f"{error.code}: {error}"}
    result.save(f"{path}.result.json")
    if isinstance(result, sitefit.Result):
        return numbers_of(result)
    ends = {name: {"error": f"{error.code}: {error}"} for name, error in result.errors.items()}
    ends |= {name: numbers_of(each) for name, each in result.items()}
    return {"error": "", "analyses": ends}


def numbers_of(result):
    return {"error": "", "values": result.to_dict(), "history": result.history.to_dict("list")}


if __name__ == "__main__":
    steps = json.load(sys.stdin)
    ends = [fit(*rest) if first == "fit" else command(first, *rest) for first, *rest in steps]
    print(json.dumps(ends))
