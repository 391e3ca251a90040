# Each target sets up what it needs in .venv. Choose the interpreter with PYTHON=python3.13.
PYTHON ?= python3
BIN := .venv/bin
PYTEST := -m pytest -q -n auto --maxprocesses 8 --dist worksteal
# The exception is old matplotlib's own use of pyparsing.
DEPRECATIONS := -W error::DeprecationWarning -W error::FutureWarning \
	-W ignore::pyparsing.PyparsingDeprecationWarning
# Each test worker and each script that a test starts would otherwise compile the sources anew.
unexport PYTHONDONTWRITEBYTECODE
# With a worker on each core, the idle threads of BLAS would only spin in each other's way.
test test-manual test-lowest test-newest: export OPENBLAS_NUM_THREADS = 1
KERNEL := $(wildcard jaxpoly/_native/cpp/*)

.PHONY: demo test test-kernel test-manual test-lowest test-newest lint site bench

demo: .venv/with-demo
	$(BIN)/python notebooks/demo.py

# XLA's flags hold for a whole process, so the tests of optimised code run in one of their own.
test: .venv/with-test
	@mkdir -p build
	$(BIN)/python -m pytest -q -m "not compile_bound and not manual" > build/optimised.log 2>&1 & \
	$(BIN)/python $(PYTEST) -m "compile_bound and not manual" --quick-compile; quick=$$?; \
	wait $$!; optimised=$$?; cat build/optimised.log; exit $$((quick | optimised))

test-kernel: .venv/with-test .venv/with-versions
	PATH="$(CURDIR)/$(BIN):$$PATH" .ci/kernel

test-manual: .venv/with-test .venv/with-docs
	$(BIN)/python $(PYTEST) -m manual

test-lowest test-newest: test-%: .venv/with-versions
	PATH="$(CURDIR)/$(BIN):$$PATH" .ci/environment $* build/$*
	build/$*/bin/python $(PYTEST) --quick-compile $(DEPRECATIONS) tests/test_tour.py tests/test_release.py \
		tests/native/test_library.py tests/native/test_routes.py

lint: .venv/with-test .venv/with-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror $(KERNEL)
	$(BIN)/python jaxpoly/_native/build.py build/strict -Werror -Wshadow
	$(BIN)/pyright --pythonpath $(BIN)/python

site: .venv/with-docs
	$(BIN)/python -m sphinx --fail-on-warning --conf-dir docs . build/site

bench: .venv/with-bench
	$(BIN)/python -m benchmarks

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/with-%: pyproject.toml $(KERNEL) | .venv/pyvenv.cfg
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
