PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-long lint examples docs

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "jfbayes needs Python 3.11 or newer: make PYTHON=...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.demo: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable . $(PINS)
	touch $@

$(VENV)/.test $(VENV)/.dev: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]' $(PINS)
	touch $@

demo: $(VENV)/.demo
	$(BIN)/jfbayes demo --out demo-output

test: $(VENV)/.test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal $(TESTS)

test-long: $(VENV)/.test
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 --dist worksteal -m long $(TESTS)

# With NumPy 2.6's annotations mypy takes over ten times as long, so it alone is shown an earlier release.
$(VENV)/for-mypy: | $(BIN)/python
	$(BIN)/python -m pip install --quiet --no-deps --target $@ 'numpy<2.6'

lint: $(VENV)/.dev $(VENV)/for-mypy
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	PYTHONPATH=$(VENV)/for-mypy $(BIN)/mypy
	$(BIN)/lint-imports

examples: $(VENV)/.dev
	$(BIN)/python -m pytest -q -n auto --maxprocesses 4 -m examples

docs: $(VENV)/.dev
	rm -rf build/site
	$(BIN)/python -m docs.site.build
