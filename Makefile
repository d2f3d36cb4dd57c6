PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt --editable

.PHONY: demo test lint experiments wheel

demo: .venv/.plain
	$(BIN)/jaxclar demo

test: .venv/.dev
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

experiments: .venv/.dev
	$(BIN)/python -m experiments all

wheel: .venv/.dev
	$(BIN)/python -m build --wheel

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/.plain: .venv/pyvenv.cfg pyproject.toml constraints.txt
	$(INSTALL) .
	@touch $@

.venv/.dev: .venv/pyvenv.cfg pyproject.toml constraints.txt
	$(INSTALL) '.[dev]'
	@touch $@
