PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
export PATH := $(CURDIR)/$(BIN):$(PATH)
# Python compiles the few modules that are used when it first imports them, unless told not to.
PIP_OPTIONS := --quiet $(if $(PYTHONDONTWRITEBYTECODE),,--no-compile)
# For checks that start many processes and reach no public server. Loading its authorities is slow.
LOOPBACK_ONLY := SSL_CERT_FILE=/dev/null

.PHONY: demo test test-pages test-hub test-plans papers rounded-papers test-admin test-rounding test-insider test-insider-every-method leaks install-releases test-releases test-together test-trino manual durations insider-table leaks-table rounding-table lint cases soak-faults soak bench bench-console bench-year test-r check-install

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install $(PIP_OPTIONS) --editable .
	touch $@

# Without npm, the tests that need these skip.
tests/node_modules/.done: tests/package.json
	if command -v npm >/dev/null; then \
		npm install --prefix tests --silent --no-package-lock --ignore-scripts && touch $@; fi

$(VENV)/.dev: pyproject.toml | tests/node_modules/.done
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install $(PIP_OPTIONS) --editable '.[dev]'
	touch $(VENV)/.core $@

demo: $(VENV)/.core
	$(BIN)/sitefit demo

PAGE_TESTS := tests/console tests/sign_in tests/master/workbench tests/journey
PLAN_TESTS := tests/plans tests/tables tests/models tests/leaks
SLOW_TESTS := $(PAGE_TESTS) $(PLAN_TESTS) tests/hub tests/admin tests/insider tests/releases
# Many tests wait for a site or a browser, so a third process keeps two cores busy.
PYTEST := $(BIN)/pytest --numprocesses 3
PATIENT_PYTEST := $(PYTEST) --timeout 900 -k 'not beside-every-method'

test: $(VENV)/.dev
	$(PYTEST) $(SLOW_TESTS:%=--ignore %)

# What `test` leaves out, in one run. The six targets after it each run one part of that. For time,
# it makes the insider's attacks only with the defences in, and measures no year of interim runs.
test-together: $(VENV)/.dev install-releases
	$(PYTEST) --timeout 900 --durations 20 $(SLOW_TESTS) \
		-k 'not (beside-every-method or succeeds-without-the-defence or as_large_as_the_data or twelve_interim_runs)'

test-pages: $(VENV)/.dev
	$(PYTEST) $(PAGE_TESTS)

# Its journey needs root, for network namespaces.
test-hub: $(VENV)/.dev
	$(PYTEST) tests/hub

test-plans: $(VENV)/.dev
	$(PYTEST) $(PLAN_TESTS)

test-admin: $(VENV)/.dev
	$(PYTEST) tests/admin

test-insider: $(VENV)/.dev
	$(PATIENT_PYTEST) tests/insider

test-releases: $(VENV)/.dev install-releases
	$(PATIENT_PYTEST) tests/releases

# The insider's attacks on plans that also hold every method, which take too long for CI.
test-insider-every-method: $(VENV)/.dev
	$(PYTEST) --dist load --timeout 900 tests/insider -k beside-every-method

# Trino and its Java are 1.4 GB, and need micromamba, so CI does not run these tests.
$(VENV)-trino/.done:
	micromamba create --yes --quiet --prefix $(CURDIR)/$(@D) --override-channels --channel conda-forge trino-server
	touch $@

test-trino: $(VENV)/.dev $(VENV)-trino/.done
	SITEFIT_TRINO=$(VENV)-trino $(BIN)/pytest --timeout 900 tests/sources/databases -k trino

# An old processor's kernels round differently, and no outcome may turn on that.
test-rounding: $(VENV)/.dev
	OPENBLAS_CORETYPE=Nehalem $(BIN)/pytest tests/methods

durations: $(VENV)/.dev install-releases
	$(PATIENT_PYTEST) --record-durations

insider-table: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 PYTHONPATH=tests $(BIN)/python tests/insider/measure.py

leaks-table: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 PYTHONPATH=tests $(BIN)/python -m leaks.print_table

rounding-table: $(VENV)/.dev
	OPENBLAS_NUM_THREADS=1 PYTHONPATH=tests $(BIN)/python -m leaks.print_rounded_table
	OPENBLAS_NUM_THREADS=1 PYTHONPATH=tests $(BIN)/python -m leaks.asking_more

# Each release, by its commit, is installed from this repository's history.
RELEASES := 637d0ab 9030c99
PRINT_LIBRARY_FOLDER := import sysconfig; print(sysconfig.get_path('purelib'))

# A release borrows the libraries of $(VENV), and installs only those that it needs otherwise.
$(VENV)-release-%/.done: | $(VENV)/.dev
	$(BIN)/python -m venv --without-pip $(@D)
	$(BIN)/python -c "$(PRINT_LIBRARY_FOLDER)" > "$$($(@D)/bin/python -c "$(PRINT_LIBRARY_FOLDER)")/borrowed.pth"
	mkdir -p $(@D)/source
	git archive --output $(@D)/source.tar $*
	tar --extract --file $(@D)/source.tar --directory $(@D)/source
	$(@D)/bin/python -m pip install $(PIP_OPTIONS) ./$(@D)/source
	touch $@

install-releases: $(RELEASES:%=$(VENV)-release-%/.done)

manual: $(VENV)/.dev
	$(BIN)/python docs/reference/write_pages.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

cases: $(VENV)/.dev
	printf '%s\n' ../shared/cases/*/ ../shared/inputs/*/ | $(LOOPBACK_ONLY) xargs --max-args 5 --max-procs 2 ../shared/check-cases

papers: $(VENV)/.dev
	$(LOOPBACK_ONLY) ../shared/check-papers
	$(LOOPBACK_ONLY) ../shared/check-papers $(dir $(wildcard ../shared/reported/*/expected.json))

rounded-papers: $(VENV)/.dev
	$(LOOPBACK_ONLY) ../shared/check-papers --rounded
	$(LOOPBACK_ONLY) ../shared/check-papers $(dir $(wildcard ../shared/full-papers/*/plan.toml))

leaks: $(VENV)/.dev
	$(LOOPBACK_ONLY) ../shared/check-leaks
	$(LOOPBACK_ONLY) ../shared/check-leaks --rounded

soak-faults: $(VENV)/.dev
	SITEFIT_SOAK=1 $(BIN)/pytest --numprocesses 2 --dist load tests/faults

soak: soak-faults test-rounding
	SITEFIT_SOAK=1 $(BIN)/pytest --capture=no --timeout 3000 \
		tests/sources/test_plain_text.py tests/privacy/test_honest_work.py tests/privacy/test_real_centres.py \
		tests/privacy/test_far_figures.py tests/privacy/test_insider.py tests/models/intervals_cover.py \
		tests/leaks/test_reruns.py

# Its own environment, as lifelines holds pandas back.
$(VENV)-bench/.done: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --editable '.[bench]'
	touch $@

# Needs Debian's r-cran-data.table, r-cran-glmnet, r-cran-jsonlite and r-cran-survival.
bench: $(VENV)-bench/.done $(VENV)-release-9030c99/.done
	PYTHONPATH=tests $(<D)/bin/python benchmarks/speed.py $(PARTS)

bench-console: $(VENV)/.dev
	$(BIN)/python benchmarks/console.py

bench-year: $(VENV)/.dev
	PYTHONPATH=tests $(BIN)/python benchmarks/year.py

# Needs Debian's r-cran packages that .ci/run lists, and qpdf.
test-r: $(VENV)/.dev install-releases
	$(LOOPBACK_ONLY) tests/check-r.sh

check-install:
	tests/check-install.sh

$(VENV)-publish/.done:
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --upgrade pip cyclonedx-bom
	touch $@

# KEY names the owner's private SSH key, with which the checksums are signed.
release: $(VENV)-publish/.done
	PATH="$(CURDIR)/$(<D)/bin:$$PATH" vagrant/build-release $(KEY)

.PHONY: release check-appliance test-appliance

# Needs Debian's shellcheck, systemd, vagrant and vagrant-libvirt.
check-appliance:
	tests/appliance/check.sh

# Needs root, those, and dnsmasq-base, e2fsprogs, fdisk, libvirt-clients, libvirt-daemon,
# libvirt-daemon-driver-qemu, mmdebstrap, openssh-client, postgresql, qemu-system-x86, qemu-utils
# and tinyproxy-bin. It builds a release of the last commit, so commit your changes first.
test-appliance: $(VENV)/.dev
	CI=true $(BIN)/pytest --exitfirst --verbose --numprocesses 2 --dist loadscope --durations 20 \
		tests/appliance/upgrade_journey.py tests/appliance/journey.py tests/appliance/hub_journey.py \
		tests/appliance/power_cut.py
