PYTHON ?= python3
BIN := .venv/bin

OLDEST := .venv-oldest

.PHONY: demo test test-oldest lint docs kernels exports

demo: .venv/installed
	$(BIN)/vamp demo

test: .venv/installed-dev
	$(BIN)/pytest -n 2 $(ARGS)

test-oldest: $(OLDEST)/installed
	$(OLDEST)/bin/pytest -n 2 $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

kernels: .venv/installed-dev
	$(BIN)/python -m scripts.cuda_kernels $(ARGS)

exports: .venv/installed-dev
	$(BIN)/pytest -n 2 -m exports tests/cli $(ARGS)

docs: .venv/installed-dev
	PATH=$(BIN):$$PATH $(BIN)/mkdocs build

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --editable ".[dev]"
	touch $@ .venv/installed

# The oldest torch that pyproject.toml admits.
$(OLDEST)/installed: pyproject.toml
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/pip install torch==2.9.1 torchvision==0.24.1 --editable ".[dev]"
	touch $@
