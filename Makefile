PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
SOURCES = $(shell find rls_jax/_backends/native/src -type f)

# pip is told to compile no modules, so Python must be free to keep those that it imports.
unexport PYTHONDONTWRITEBYTECODE

INCLUDED_IN_test = cli
INCLUDED_IN_experiments = cli
INCLUDED_IN_dev = cli test experiments docs

.PHONY: demo test test-one-device test-sharding lint benchmark docs

demo: $(VENV)/.with-cli
	$(BIN)/rls-jax demo

test: $(VENV)/.with-test
	$(MAKE) --no-print-directory -j2 test-sharding test-one-device

test-one-device:
	$(BIN)/pytest -q -n auto --maxprocesses 4 --dist worksteal

# JAX fixes the number of its devices at the start, so these tests need a process of their own.
test-sharding:
	$(BIN)/pytest -q -m sharding tests/backends/test_sharding.py tests/test_machine.py

lint: $(VENV)/.with-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/clang-format --dry-run --Werror $(SOURCES)
	$(BIN)/mypy

benchmark: $(VENV)/.with-experiments
	$(BIN)/python experiments/benchmark.py

docs: $(VENV)/.with-docs
	$(BIN)/mkdocs build --strict

# The build's tools stay in the environment. With pip's isolation their path would change at each
# call, and every object would be compiled again. setuptools builds a peer that has no wheel.
$(VENV)/.tools:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q --no-compile --upgrade scikit-build-core cmake ninja jaxlib setuptools
	touch $@

# Installs the project, editable, with one extra.
$(VENV)/.with-%: pyproject.toml CMakeLists.txt $(SOURCES) | $(VENV)/.tools
	$(BIN)/python -m pip install -q --no-compile -e ".[$*]" --no-build-isolation \
		-C build-dir=$(VENV)/kernels
	touch $@ $(addprefix $(VENV)/.with-,$(INCLUDED_IN_$*))
