#!/bin/bash
# The demo must run outside the checkout, from a wheel and from git, with no extra installed,
# and with each dependency at the lowest version that pyproject.toml allows.
set -euo pipefail
checkout=$(cd "$(dirname "$0")/.." && pwd)
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT
cd "$scratch"
"${PYTHON:-python3}" -m venv venv

demo_runs() {
    venv/bin/sitefit demo | grep 'verifies'
    venv/bin/pip uninstall --quiet --yes sitefit
}

venv/bin/python - "$checkout/pyproject.toml" >lowest.txt <<'PYTHON'
import re, sys, tomllib

with open(sys.argv[1], "rb") as file:
    for line in tomllib.load(file)["project"]["dependencies"]:
        print("{}=={}".format(*re.match(r"([\w-]+)>=([\d.]+)", line).groups()))
PYTHON

venv/bin/pip wheel --quiet --no-deps "$checkout"
venv/bin/pip install --quiet --no-compile --constraint lowest.txt sitefit-*.whl
# Templates, styles and profiles are not Python, and are easily left out.
git -C "$checkout" ls-files ':(glob)*/sitefit*/**' ':!vagrant' | cut -d/ -f2- |
    (cd venv/lib/python*/site-packages && xargs ls >/dev/null)
demo_runs

venv/bin/pip install --quiet --constraint lowest.txt "git+file://$checkout"
demo_runs
