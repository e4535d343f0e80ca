PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test test-slow test-all lint docs package install

# Where learning wins: lost frames under a radar that is as strong as the signal.
run: install
	$(BIN)/otfs-torch simulate experiment=interference out=outputs/run

test: install
	$(BIN)/pytest -n 2 --dist worksteal -m "not slow"

test-slow: install
	$(BIN)/pytest -n 2 --dist worksteal -m slow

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
	$(BIN)/pip install --quiet -c constraints.txt torch==2.13.0
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@
