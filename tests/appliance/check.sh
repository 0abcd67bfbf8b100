#!/bin/bash
# What can be checked of the appliance without booting it.
set -euo pipefail
cd "$(dirname "$0")/../../vagrant"
scratch=$(mktemp -d)
trap 'rm -rf "$scratch"' EXIT

shellcheck --external-sources build-box build-release fetch-wheels verify-release packages.sh provision.sh bin/* ../tests/appliance/check.sh

# With a provider, because --ignore-provider passes a mistyped setting of one.
VAGRANT_HOME=$scratch/home VAGRANT_DOTFILE_PATH=$scratch/state VAGRANT_CHECKPOINT_DISABLE=1 \
    VAGRANT_DEFAULT_PROVIDER=libvirt vagrant validate

for unit in systemd/sitefit-{gateway,console,worker}.service ../hub/sitefit-hub.service; do
    SYSTEMD_UNIT_PATH=$PWD/systemd: \
        systemd-analyze security --offline=true --threshold=20 "$unit" |
        grep 'Overall exposure'
done
