# Each target sets up what it needs in $(VENV). Choose the interpreter with  make PYTHON=python3.13 ...
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
SOURCES := pyproject.toml meson.build meson.options $(wildcard proxkit_cy/*.*) $(shell find proxkit -name '*.py')

.PHONY: demo test lint bench clean

demo: $(VENV)/installed
	$(BIN)/python examples/digits.py

test: $(VENV)/extra-test $(VENV)/installed
	$(BIN)/python -m pytest -q -n 2

lint: $(VENV)/extra-lint $(VENV)/extra-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/cython-lint proxkit_cy
	$(BIN)/mypy

# make bench DATA=folder  adds the real data sets.
bench: $(VENV)/extra-bench $(VENV)/installed
	$(BIN)/python benchmarks/run_all.py $(if $(DATA),--data $(DATA))

clean:
	rm -rf $(VENV) build

# Building without isolation, in a folder that is kept, recompiles only what changed.
INSTALL = PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m pip install -q --no-build-isolation -Cbuild-dir=$(VENV)/build

$(VENV)/tools: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install -q "pip>=23.1" "meson-python>=0.16" ninja "Cython>=3.1" "scipy>=1.13"
	touch $@

$(VENV)/installed: $(VENV)/tools $(SOURCES)
	$(INSTALL) .
	touch $@

$(VENV)/extra-%: $(VENV)/tools
	$(INSTALL) ".[$*]"
	touch $@
