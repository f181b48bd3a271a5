PYTHON ?= python3
BIN := .venv/bin
ARGS ?= +N=20

.PHONY: run test lint install

run: .venv/.installed
	$(BIN)/python experiments/train.py $(ARGS)

test: .venv/.installed-tools
	$(BIN)/python -m pytest -q -n 2 --dist worksteal

lint: .venv/.installed-tools
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install: .venv/.installed-tools

# The package accepts a range of torch versions; this is the one that is tested.
.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(BIN)/python -m pip install -q torch==2.13.0
	$(BIN)/python -m pip install -q -e .
	touch $@

.venv/.installed-tools: .venv/.installed
	$(BIN)/python -m pip install -q -e '.[test,benchmark,lint]'
	touch $@
