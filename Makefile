PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
LOWEST ?= .venv-lowest

.PHONY: demo test test-lowest lint

demo: $(VENV)/.runtime
	$(BIN)/gridbazaar run longe --out results/longe

# The solver is compiled once beforehand, and not by every worker.
# The tests start many processes, which would each compile the source if they may not keep byte code.
test: $(VENV)/.dev
	$(BIN)/python -m compileall -q src
	$(BIN)/python -c 'from gridbazaar.market.rows import load_kernels; load_kernels()'
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n auto --dist worksteal

# With every direct dependency at the lower bound that pyproject.toml gives it.
test-lowest: $(LOWEST)/.installed
	$(LOWEST)/bin/python -c 'from gridbazaar.market.rows import load_kernels; load_kernels()'
	OPENBLAS_NUM_THREADS=1 $(LOWEST)/bin/pytest -n auto --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(LOWEST)/.installed: pyproject.toml
	$(PYTHON) -m venv --clear $(LOWEST)
	sed -n '/^dependencies/,/^dev/p' $< | grep -o '"[^"]*>=[^"]*"' \
		| sed 's/"//g; s/\[.*\]//; s/>=/==/' > $(LOWEST)/bounds.txt
	$(LOWEST)/bin/python -m pip install --quiet --constraint $(LOWEST)/bounds.txt --editable '.[dev]'
	touch $@

$(VENV)/.runtime: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	touch $@ $(VENV)/.runtime
