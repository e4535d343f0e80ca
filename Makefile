PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# The tests run in two processes, and OpenBLAS's threads spin while they wait.
PYTEST := OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist worksteal
# Few of the installed modules are ever imported, so Python compiles those as it meets them, and keeps the result.
PIP_INSTALL := $(BIN)/pip install --quiet --no-compile -c constraints.txt
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-slow test-all lint docs package install

# Bits and targets from `isac` beside the paper's algorithm.
run: install
	$(BIN)/otfs-torch simulate experiment=first

test: install
	$(PYTEST) -m "not slow"

test-slow: install
	$(PYTEST) -m slow

test-all: test test-slow

lint: install package
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy build/package/otfs_torch

# The manual as a site: open build/site/index.html.
docs: install package
	PATH="$(abspath $(BIN)):$$PATH" mkdocs build

# mypy and mkdocstrings do not follow the package mapping of pyproject.toml, so they get a tree shaped like the wheel.
package:
	rm -rf build/package && mkdir -p build/package
	cp -R otfs_torch build/package/ && cp -R conf train build/package/otfs_torch/

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(PIP_INSTALL) torch==2.13.0
	$(PIP_INSTALL) -e ".[dev]"
	touch $@
