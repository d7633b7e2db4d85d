PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
BUILD_INPUTS = pyproject.toml CMakeLists.txt $(wildcard rls_jax/_backends/native/src/*)

INCLUDED_IN_test = cli
INCLUDED_IN_experiments = cli
INCLUDED_IN_dev = cli test experiments docs

.PHONY: demo test lint benchmark docs

demo: $(VENV)/.with-cli
	$(BIN)/rls-jax demo

test: $(VENV)/.with-test
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

lint: $(VENV)/.with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror rls_jax/_backends/native/src/*
	$(BIN)/mypy

benchmark: $(VENV)/.with-experiments
	$(BIN)/python experiments/benchmark.py

docs: $(VENV)/.with-docs
	$(BIN)/mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Installs the project, editable, with one extra.
$(VENV)/.with-%: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/python -m pip install -q -e ".[$*]" --config-settings=build-dir=$(VENV)/kernels
	touch $@ $(addprefix $(VENV)/.with-,$(INCLUDED_IN_$*))
