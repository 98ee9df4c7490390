PYTHON ?= python3
BIN := .venv/bin
# Most tests wait on other programs, so more workers than cores pays.
WORKERS ?= 6

.PHONY: demo test lint bench fuzz dashboard

demo: .venv/run
	$(BIN)/telnet-gateway demo

test: .venv/dev
	$(BIN)/pytest -n $(WORKERS)

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/dev
	$(BIN)/python -m tests.bench $(ARGS)

fuzz: .venv/dev
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[fuzz]'
	$(BIN)/python -m tests.fuzz $(ARGS)

dashboard: .venv/run
	$(BIN)/python grafana/dashboard.py > grafana/dashboards/telnet-gateway.json

.venv/run: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/dev: .venv/run
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@
