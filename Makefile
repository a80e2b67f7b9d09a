# Each target makes the environment that it needs, from nothing but Python 3.11 or later.
PYTHON ?= python3
VENV ?= .venv

.PHONY: run test quick lint docs bench

run: $(VENV)/.run
	@$(VENV)/bin/ctmc solve observer --lam 1 --mu 1 --nu 0.01

test: $(VENV)/.dev
	$(VENV)/bin/pytest -n 2 --dist loadfile

quick: $(VENV)/.dev
	$(VENV)/bin/pytest -n 2 --dist loadfile -m "not slow"

lint: $(VENV)/.dev
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	PATH="$(abspath $(VENV))/bin:$$PATH" .ci/typecheck

docs: $(VENV)/.docs
	$(VENV)/bin/mkdocs build --strict
	@echo "Open build/site/index.html, or to search it too, run $(VENV)/bin/mkdocs serve."

bench: $(VENV)/.bench
	$(VENV)/bin/python -m benchmarks

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/python -m pip install --quiet --editable .
	@touch $@

$(VENV)/.dev $(VENV)/.docs $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(VENV)/bin/python
	$(VENV)/bin/python -m pip install --quiet --editable '.[$*]'
	@touch $@
