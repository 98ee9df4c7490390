PYTHON ?= python3
BIN := .venv/bin
# Most tests wait on other programs, so more workers than cores pays.
WORKERS ?= 8

.PHONY: demo test test-shells test-legacy lint bench fuzz dashboard

demo: .venv/run
	$(BIN)/telnet-gateway demo

# Tests start the gateway hundreds of times. Where Python may not write bytecode, each start would compile it.
test: .venv/dev
	$(BIN)/python -m compileall -q gateway
	$(BIN)/pytest -n $(WORKERS) --dist worksteal

test-shells: .venv/dev
	$(BIN)/pytest -n $(WORKERS) -m wide

# simh listens on every address, so it gets a network namespace with nothing but loopback.
test-legacy: .venv/dev
	@test -f "$(DISK)" || { echo "Name the 2.9BSD disk image with DISK=path; docs/enforcement.md says where it is."; exit 2; }
	DISK="$(abspath $(DISK))" unshare --map-root-user --net \
	    sh -c 'ip link set lo up && exec $(BIN)/pytest -m legacy tests/interop/test_legacy.py $(ARGS)'

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/dev
	$(BIN)/python -m compileall -q gateway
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
