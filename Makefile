PYTHON ?= python3
BIN := .venv/bin
NATIVE := setup.py pyproject.toml $(shell find cpp -type f)

.PHONY: demo test lint docs

demo: .venv/installed
	$(BIN)/dsrf run demo --run dsrf-demo
	$(BIN)/dsrf sample dsrf-demo/generator.onnx --out dsrf-demo/samples.png --overwrite

test: .venv/installed-dev
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest -q --numprocesses auto --maxprocesses 4 --dist worksteal

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: .venv/installed-dev
	$(BIN)/mkdocs build --strict

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: $(NATIVE) | $(BIN)/python
	$(BIN)/python -m pip install --editable .
	touch $@

.venv/installed-dev: $(NATIVE) | $(BIN)/python
	$(BIN)/python -m pip install --editable '.[dev]'
	touch .venv/installed $@
