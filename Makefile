PYTHON ?= python3
BIN := .venv/bin

PREFIX := /opt/bmsd
COMMANDS := /usr/local/bin
# An upgrade from a new checkout has only the installed config, and a first install has none.
CONFIG ?= $(firstword $(wildcard pack.toml) /etc/bmsd/pack.toml)

# So that another project's release cannot break a clean clone. The second is for newer pips.
export PIP_CONSTRAINT := constraints.txt
export PIP_BUILD_CONSTRAINT := constraints.txt

.PHONY: demo test lint install service constraints test-lowest

demo: install
	$(BIN)/bmsd demo $(ARGS)

test: .venv/test.stamp
	$(BIN)/pytest -n auto $(ARGS)

lint: .venv/lint.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

install: .venv/install.stamp

constraints:
	$(PYTHON) .ci/pins.py newest

# The suite again, in a venv that has the lowest version that each dependency's bound allows.
test-lowest:
	$(PYTHON) -m venv --clear build/lowest
	$(PYTHON) .ci/pins.py lowest > build/lowest.txt
	PIP_CONSTRAINT=build/lowest.txt build/lowest/bin/pip install --quiet --editable ".[test]"
	build/lowest/bin/pytest -n auto $(ARGS)

# pip builds in the source folder, so it gets a copy: root's files would stay in the checkout, and
# bring deleted modules back at an upgrade. The umask lets the service's user read the result.
service:
	umask 022 && $(PYTHON) -m venv $(PREFIX)
	umask 022 && copy=$$(mktemp -d) && trap 'rm -rf "$$copy"' EXIT && \
	cp -RL pyproject.toml README.md LICENSE bms_daemon "$$copy" && \
	$(PREFIX)/bin/pip install --quiet "$$copy[all]"
	test -e $(COMMANDS)/bmsd || ln -sf $(PREFIX)/bin/bmsd $(COMMANDS)/bmsd
	test -e "$(CONFIG)" || $(PREFIX)/bin/bmsd setup --out "$(CONFIG)" $(ARGS)
	$(PREFIX)/bin/bmsd install --config "$(CONFIG)"

# Not python, which is also left by an attempt that failed for want of python3-venv.
$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/install.stamp: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/%.stamp: pyproject.toml constraints.txt | $(BIN)/pip
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
