PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
# Further requirements, to pin a stack.
STACK ?=
NEW_PYTHON ?= $(shell .ci/find-new-python)

.PHONY: demo install test test-new-stack test-floors lint example-data

demo: install
	mkdir -p demo
	$(BIN)/rkpod fit example_data/simulated_usoskin.h5ad -k 4 --penalty group --truth label \
		-o demo/fit.h5ad --genes demo/genes.tsv

install: $(VENV)/installed

test: $(VENV)/installed-dev
	$(BIN)/python -m pytest -q -rs -n auto --maxprocesses 4

test-new-stack:
	@test -n "$(NEW_PYTHON)" || { echo "No Python 3.12 or later was found. Set NEW_PYTHON."; exit 1; }
	$(MAKE) test PYTHON="$(NEW_PYTHON)" VENV=.venv-new STACK="'anndata>=0.13' 'scanpy>=1.12' 'pandas>=3'"

# Each dependency at the lowest version that pyproject.toml allows.
FLOORS = $(shell sed -n '/^dependencies/,/^]/s/ *"\(.*\)>=\(.*\)",/\1==\2/p' pyproject.toml)

test-floors:
	$(MAKE) test VENV=.venv-floors STACK="$(FLOORS)"

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

example-data: install
	for design in usoskin treutlein; do for format in h5ad csv; do \
		$(BIN)/rkpod simulate --design $$design -o example_data/simulated_$$design.$$format || exit; \
	done; done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e . $(STACK)
	touch $@

$(VENV)/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install -q -e '.[dev]' $(STACK)
	touch $@ $(VENV)/installed
