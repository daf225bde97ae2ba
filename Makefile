# Each target sets up what it needs in .venv. Python 3.11 or later: make demo PYTHON=python3.12
PYTHON ?= python3
BIN := .venv/bin
# Python compiles the modules that it uses on first import, which is quicker than compiling all.
unexport PYTHONDONTWRITEBYTECODE
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo serve install test test-slow lint bench

demo: install
	$(BIN)/fabplan demo

serve: .venv/.web
	$(BIN)/fabplan serve $(DIR)

install: .venv/.core

test: .venv/.test
	$(PYTEST) -m "not slow"

test-slow: .venv/.test
	$(PYTEST) -m slow

lint: .venv/.lint .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/.bench
	$(BIN)/fabplan bench

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else \
	  "fabplan needs Python 3.11 or later: run make with PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.core: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

.venv/.test .venv/.lint .venv/.bench .venv/.web: .venv/.%: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable '.[$*]'
	@touch $@
