PYTHON ?= python3
BIN := .venv/bin

CONFIG ?= pack.toml

.PHONY: demo test lint install service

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

service:
	$(PYTHON) -m venv /opt/bmsd
	/opt/bmsd/bin/pip install --quiet ".[all]"
	/opt/bmsd/bin/bmsd install --config $(CONFIG)

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/install.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/%.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
