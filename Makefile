PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install -qq --disable-pip-version-check --constraint constraints.txt --editable

.PHONY: run test lint bench validate

# Flags go in ARGS, as in: make run ARGS="--port 9000"
run: $(VENV)/.runtime
	@exec $(BIN)/requote serve $(ARGS)

test: $(VENV)/.development
	@$(BIN)/python tests/clients/generators/install.py
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 $(ARGS)

lint: $(VENV)/.development
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.development
	$(BIN)/python -m benchmarks $(ARGS)

validate: $(VENV)/.development
	OPENBLAS_NUM_THREADS=1 $(BIN)/python -m tests.validation --processes 2 $(ARGS)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: set PYTHON")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing into $(VENV)"
	@$(INSTALL) .
	@touch $@

$(VENV)/.development: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing into $(VENV), with the test tools"
	@$(INSTALL) '.[test,lint]'
	@touch $@ $(VENV)/.runtime
