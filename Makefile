# Each target makes .venv on first use. Choose the interpreter with, for example, `make demo PYTHON=python3.12`.
PYTHON ?= python3
BIN := .venv/bin
# Where the system has no C++ compiler, one comes from a wheel.
COMPILER := $(if $(shell command -v c++ || command -v g++ || command -v clang++),,[compiler])

.PHONY: demo test test-slow lint docs site gallery notebooks wheel lowest newest compilers h100 benchmarks audit audit-slice

demo: .venv/has-fdejax
	$(BIN)/fdejax run sweeps/sirs_map.toml sweeps/sirs_amplitude.toml --out results

test: .venv/has-test
	$(BIN)/pytest -q -n auto --maxprocesses 8 --dist loadfile -m "not slow"

# Nearly all of their time is compiling, which XLA's first level of optimisation does in a quarter less.
test-slow docs notebooks newest: export XLA_FLAGS += --xla_backend_optimization_level=1

test-slow: .venv/has-test
	$(BIN)/pytest -q -n auto --maxprocesses 8 --dist loadfile -m slow

lint: .venv/has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: .venv/has-dev
	$(BIN)/python .ci/run_pages.py README.md $(wildcard docs/*.md docs/*/*.md)

# mkdocstrings lays out signatures with the ruff that it finds on the path.
site: .venv/has-dev
	NO_MKDOCS_2_WARNING=1 PATH="$(abspath $(BIN)):$$PATH" $(BIN)/mkdocs build --strict

gallery: .venv/has-fdejax
	$(BIN)/python docs/images/gallery.py $(ONLY)

notebooks: .venv/has-dev
	$(BIN)/python .ci/run_pages.py $(wildcard notebooks/*.ipynb)

wheel: .venv/has-dev
	bash .ci/try_wheel $(BIN)/python

lowest:
	bash .ci/try_lowest $(PYTHON)

newest:
	bash .ci/try_newest

compilers: .venv/has-test
	bash .ci/try_compilers $(BIN)

h100:
	bash .ci/try_h100 $(PYTHON)

benchmarks: .venv/has-benchmark
	$(BIN)/python -m benchmarks

audit: .venv/has-test
	$(BIN)/python -m audit

audit-slice: .venv/has-test
	$(BIN)/python -m audit --slice

.venv/has-fdejax: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("fdejax needs Python 3.11 or later: set PYTHON=")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install -q --disable-pip-version-check -e ".$(COMPILER)"
	@touch $@

.venv/has-%: .venv/has-fdejax
	$(BIN)/pip install -q --disable-pip-version-check -e ".[$*]"
	@touch $@
