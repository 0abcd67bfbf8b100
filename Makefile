PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
export PATH := $(CURDIR)/$(BIN):$(PATH)

.PHONY: demo test lint cases

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev: $(VENV)/.core
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

demo: $(VENV)/.core
	$(BIN)/sitefit demo

test: $(VENV)/.dev
	$(BIN)/pytest --numprocesses 2 --dist loadfile

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

cases: $(VENV)/.core
	../shared/check-cases

.PHONY: check-appliance test-appliance

# Needs Debian's shellcheck, systemd, vagrant and vagrant-libvirt.
check-appliance:
	tests/appliance/check.sh

# Needs those, and e2fsprogs, libvirt-clients, libvirt-daemon, libvirt-daemon-driver-qemu,
# mmdebstrap, openssh-client, postgresql, qemu-system-x86 and qemu-utils.
test-appliance: $(VENV)/.dev
	CI=true $(BIN)/pytest --exitfirst --verbose --capture=no tests/appliance/journey.py
