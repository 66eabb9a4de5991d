PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint bench

demo: .venv/broker.stamp
	$(BIN)/streamflow demo --out demo

test: .venv/test.stamp
	$(BIN)/python -m pytest -n 2 --dist loadfile

lint: .venv/test.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: .venv/bench.stamp
	$(BIN)/python -m benchmarks $(ONLY)

# One stamp for each extra of pyproject.toml.
.venv/%.stamp: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
