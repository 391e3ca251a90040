# Each target sets up what it needs in .venv. Choose the interpreter with PYTHON=python3.13.
PYTHON ?= python3
BIN := .venv/bin
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist worksteal

.PHONY: demo test lint bench api

demo: .venv/with-demo
	$(BIN)/python notebooks/demo.py

test: .venv/with-test
	$(PYTEST) -m compile_bound --quick-compile
	$(PYTEST) -m "not compile_bound"

lint: .venv/with-test .venv/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

bench: .venv/with-bench
	$(BIN)/python -m benchmarks

api: .venv/with-plot
	$(BIN)/python docs/make_api.py

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/with-%: pyproject.toml | .venv/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
