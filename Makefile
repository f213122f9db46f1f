PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

OLDEST := .venv-oldest
PYTEST := pytest -n 2 --dist loadgroup

.PHONY: install run test test-slow test-all test-gpu test-oldest lint docs benchmark

run: $(VENV)/.core
	$(BIN)/mfjax solve --model IV
	$(BIN)/python optimize/repair_capacity.py

install: $(VENV)/.dev

test: $(VENV)/.dev
	$(BIN)/$(PYTEST) -m "not slow"

# These spend their time compiling. XLA does that quicker with its older emitters, if it has them,
# and on one thread, since each core has a worker.
test-slow: $(VENV)/.dev
	export XLA_FLAGS="--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"; \
	$(BIN)/python -c "import jax; jax.devices()" 2>/dev/null || unset XLA_FLAGS; \
	$(BIN)/$(PYTEST) -m slow

test-all: $(VENV)/.dev
	$(BIN)/$(PYTEST)

# Without a GPU these are skipped, unless JAX_NUM_CPU_DEVICES=2 makes a virtual device.
test-gpu: $(VENV)/.dev
	$(BIN)/pytest -rs -n auto --maxprocesses 8 tests/devices

# Every test, with each dependency at its lower bound. pip cannot resolve that way; uv can.
test-oldest: $(OLDEST)/.test
	$(OLDEST)/bin/$(PYTEST)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

benchmark: $(VENV)/.benchmarks
	$(BIN)/python -m benchmarks

$(OLDEST)/.test: pyproject.toml
	$(PYTHON) -m venv --clear $(OLDEST)
	$(OLDEST)/bin/python -m pip install --quiet uv
	$(OLDEST)/bin/uv pip install --quiet --python $(OLDEST) --resolution lowest-direct --editable ".[test]"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
