PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip install --quiet --no-compile --disable-pip-version-check -c constraints.txt
# On every core, unlike pip; and our own packages too, since where PYTHONDONTWRITEBYTECODE is set each daemon
# and client would otherwise compile them anew. Some packages hold files that are not meant to compile.
COMPILE := $(BIN)/python -W ignore -m compileall -qq -j 0 -x '/tests/' .venv/lib \
	trials provisioning edge_node device_client broker fogtrail || true
# The tests of the page's parts, which need nothing that is Chromium's own.
PAGE_TESTS := association cases parts wire

.PHONY: install demo test test-packages lint fuzz faults soak browsers compatibility rehearsal field-rehearsal arm64 constraints

install: .venv/has-all

demo: .venv/has-all
	@.ci/debian-packages demo
	$(BIN)/fogtrail demo

# Debian's packages are installed while Python's are.
test:
	@$(MAKE) --no-print-directory -j2 lint test-packages
	$(BIN)/pytest -n 3 --dist worksteal

test-packages:
	@.ci/debian-packages test

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

# The checks that take too long for every change.
fuzz: .venv/has-dev
	$(BIN)/pytest -n auto -m fuzz --hypothesis-profile fuzz --timeout 0

faults: .venv/has-all
	$(BIN)/python -m trials.faultsim --seeds 10000

soak: .venv/has-dev test-packages
	$(BIN)/pytest -m soak --timeout 0 -s --ignore tests/rehearsal --ignore tests/compatibility \
		--ignore tests/device_client/web/test_other_browsers.py $(if $(ONLY),-k "$(ONLY)")

browsers: .venv/has-dev
	@.ci/debian-packages browsers
	$(PIP) -e '.[browsers]'
	$(BIN)/pytest -m soak tests/device_client/web/test_other_browsers.py
	for browser in firefox webkit; do \
		PAGE_BROWSER=$$browser $(BIN)/pytest $(addprefix tests/device_client/web/test_,$(PAGE_TESTS:=.py)) || exit; \
	done

compatibility: .venv/has-dev test-packages
	$(BIN)/pytest -m soak -v -s tests/compatibility $(if $(ONLY),-k "$(ONLY)")

rehearsal: .venv/has-dev
	@.ci/debian-packages rehearsal
	$(BIN)/pytest -m soak -v tests/rehearsal --ignore tests/rehearsal/test_arm64.py --ignore tests/rehearsal/field

field-rehearsal: .venv/has-dev
	@.ci/debian-packages rehearsal
	$(BIN)/pytest -m soak -v -s tests/rehearsal/field $(if $(ONLY),-k "$(ONLY)")

arm64: .venv/has-dev
	@.ci/debian-packages rehearsal
	$(BIN)/pytest -m soak -v tests/rehearsal/test_arm64.py

# Pins what is installed now.
constraints: .venv/has-dev
	$(BIN)/python -m pip freeze --exclude-editable > constraints.txt

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "fogtrail needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/has-all: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing fogtrail into .venv; the first time takes a minute or two."
	$(PIP) -e '.[all]'
	@$(COMPILE)
	@touch $@

.venv/has-dev: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing fogtrail and its checks into .venv; the first time takes a minute or two."
	$(PIP) -e '.[all,dev]'
	@$(COMPILE)
	@touch $@ .venv/has-all
