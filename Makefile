# Each target first makes .venv, if needed, with the tested versions in constraints.txt.
PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

.PHONY: run test test-slow lint

run: $(INSTALLED)
	$(BIN)/torchrun tools/sample.py recipes/critical_v5.yaml $(ARGS)

test: $(INSTALLED)
	$(BIN)/pytest -q -n 2 --dist worksteal $(ARGS)

test-slow: $(INSTALLED)
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow $(ARGS)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(INSTALLED): setup.cfg setup.py constraints.txt $(wildcard torch_sfm/kernel/csrc/*)
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[dev]'
	touch $@
