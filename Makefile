PYTHON ?= python3
BIN := .venv/bin

.PHONY: install demo test lint package bench

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/koopnet

test: install
	$(BIN)/pytest --numprocesses 2

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

package: install
	bash .ci/package

bench: install
	$(BIN)/python benchmarks/descriptors.py
	$(BIN)/python benchmarks/growth.py
	$(BIN)/python benchmarks/engine.py
