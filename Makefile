PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test lint docs package install

# The paper's receiver against both LMMSE baselines.
run: install
	$(BIN)/otfs-torch simulate -m receiver=lmmse,lmmse_csi,paper snr_db=[0,10,20] frames=200 figures=[ber]

test: install
	$(BIN)/pytest -n 2 --dist worksteal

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
