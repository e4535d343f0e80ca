PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: run test lint install

# The paper's receiver against both LMMSE baselines.
run: install
	$(BIN)/otfs-torch simulate -m receiver=lmmse,lmmse_csi,paper snr_db=[0,10,20] frames=200 figures=[ber]

test: install
	$(BIN)/pytest -n 2 --dist worksteal

# mypy does not follow the package mapping of pyproject.toml, so it gets a tree shaped like the wheel.
lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/typed && mkdir -p build/typed
	cp -R otfs_torch build/typed/ && cp -R conf train build/typed/otfs_torch/
	$(BIN)/mypy build/typed/otfs_torch

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet -c constraints.txt torch==2.13.0
	$(BIN)/pip install --quiet -c constraints.txt -e ".[dev]"
	touch $@
