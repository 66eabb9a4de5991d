PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-slow lint docs accuracy bench lowest

demo: .venv/broker.stamp
	$(BIN)/streamflow demo --out demo

test: .venv/test.stamp
	$(BIN)/python -m pytest -n 2 --dist loadfile -m "not slow"

test-slow: .venv/test.stamp
	$(BIN)/python -m pytest -n 2 --dist loadfile -m slow

lint: .venv/test.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/docs.stamp
	$(BIN)/mkdocs build --strict

accuracy: .venv/test.stamp
	$(BIN)/python -m rigs.accuracy_table "$(ONLY)"

bench: .venv/bench.stamp
	$(BIN)/python -m benchmarks $(ONLY)

# The demo on the lowest version of everything that pyproject.toml allows.
lowest:
	test -x .venv-lowest/bin/pip || $(PYTHON) -m venv .venv-lowest
	.venv-lowest/bin/pip install --quiet $$($(PYTHON) .ci/lowest.py)
	.venv-lowest/bin/python -m streamflow replay --help > /dev/null
	NUMBA_CACHE_DIR=.venv-lowest/cache .venv-lowest/bin/python -m streamflow demo --out .venv-lowest/demo

# One stamp for each extra of pyproject.toml.
.venv/%.stamp: pyproject.toml
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --editable ".[$*]"
	touch $@
