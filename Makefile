PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install -qq --disable-pip-version-check $(PIP_FLAGS) --constraint constraints.txt --editable
# The tests start dozens of interpreters, which must not each compile their imports again.
TESTING := OPENBLAS_NUM_THREADS=1 PYTHONDONTWRITEBYTECODE= $(BIN)/python

.PHONY: run develop test lint bench validate

# Flags go in ARGS, as in: make run ARGS="--port 9000"
run: $(VENV)/.runtime
	@exec $(BIN)/requote serve $(ARGS)

develop: $(VENV)/.development

test: $(VENV)/.development
	@$(BIN)/python tests/clients/generators/install.py
	$(TESTING) -m pytest --numprocesses 2 $(ARGS)

lint: $(VENV)/.development build/linted
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	PYTHONPATH=build/linted $(BIN)/lint-imports

# The linters read folders, and can't follow an editable install's mapping of names.
build/linted:
	mkdir -p $@/requote
	ln -s $(addprefix ../../../,engine worker service $(wildcard service/requote/*.*)) $@/requote

bench: $(VENV)/.development
	$(BIN)/python -m benchmarks $(ARGS)

validate: $(VENV)/.development
	$(TESTING) -m tests.validation --processes 2 $(ARGS)
	$(if $(ARGS),,$(TESTING) -m pytest --numprocesses 2 -m slow)

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: set PYTHON")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml setup.py constraints.txt | $(BIN)/pip
	@echo "Installing into $(VENV)"
	@$(INSTALL) .
	@touch $@

$(VENV)/.development: pyproject.toml setup.py constraints.txt | $(BIN)/pip
	@echo "Installing into $(VENV), with the test tools"
	@$(INSTALL) '.[test,lint]'
	@touch $@ $(VENV)/.runtime
