PYTHON ?= python3
BIN := .venv/bin
# Most tests wait on other programs, so more workers than cores pays.
WORKERS ?= 10

.PHONY: demo test test-shells test-legacy test-seeds test-restarts test-devices test-systemd chaos lint bench fuzz dashboard screenshot

demo: .venv/run
	$(BIN)/telnet-gateway demo

# The first two steps write the bytecode, or each start would compile the gateway, and each worker the tests.
test: .venv/dev
	$(BIN)/python -m compileall -q gateway
	PYTHONDONTWRITEBYTECODE= $(BIN)/pytest --collect-only >/dev/null || true
	$(BIN)/pytest -n $(WORKERS) --dist worksteal

test-shells: .venv/dev
	$(BIN)/pytest -n $(WORKERS) -m wide

# simh listens on every address, so it gets a network namespace with nothing but loopback.
test-legacy: .venv/dev
	@test -f "$(DISK)" || { echo "Name the 2.9BSD disk image with DISK=path; docs/tested.md says where it is."; exit 2; }
	DISK="$(abspath $(DISK))" unshare --map-root-user --net \
	    sh -c 'ip link set lo up && exec $(BIN)/pytest -m legacy tests/interop/test_legacy.py $(ARGS)'

test-seeds: .venv/dev
	$(BIN)/python -m tests.support.model_line $(or $(SEEDS),0 100000)

test-restarts: .venv/dev
	@test -d "$(RECORDINGS)" || { echo "Name the recordings' folder with RECORDINGS=path; docs/tested.md says where it is."; exit 2; }
	RECORDINGS="$(abspath $(RECORDINGS))" $(BIN)/pytest -q -s -m recordings tests/logout/test_recorded_restarts.py

test-devices: .venv/dev
	@test -d "$(RECORDINGS)" || { echo "Name the recordings' folder with RECORDINGS=path; docs/tested.md says where it is."; exit 2; }
	RECORDINGS="$(abspath $(RECORDINGS))" $(BIN)/pytest -q -s -m recordings tests/logout/test_recorded_devices.py

# The image is built once, outside the checkout.
IMAGE ?= /var/tmp/telnet-gateway-image
test-systemd: .venv/dev
	IMAGE="$(IMAGE)" $(BIN)/pytest tests/deploy/booted.py $(ARGS)

# It mounts a small disk to fill, so it gets namespaces of its own.
chaos: .venv/dev
	$(BIN)/python -m compileall -q gateway
	unshare --map-root-user --net --mount sh -c 'ip link set lo up && exec $(BIN)/python -m tests.chaos $(ARGS)'

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

bench: .venv/dev
	$(BIN)/python -m compileall -q gateway
	$(BIN)/python -m tests.bench $(ARGS)

fuzz: .venv/dev
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[fuzz]'
	$(BIN)/python -m tests.fuzz $(ARGS)

dashboard: .venv/run
	$(BIN)/python grafana/dashboard.py > grafana/dashboards/telnet-gateway.json

screenshot: .venv/dev
	$(BIN)/python -m tests.status.screenshot docs/status.png

.venv/run: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/dev: .venv/run
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@
