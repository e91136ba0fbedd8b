# Each target first makes .venv, if needed, with the tested versions in constraints.txt.
PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

# `make run TORCH=cpu` takes PyTorch's build without CUDA, from PyTorch's own index.
ifeq ($(TORCH),cpu)
INDEX := --extra-index-url https://download.pytorch.org/whl/cpu
endif
# The tested versions have no wheels beyond Python 3.14, so a newer one gets the newest versions.
PINS = $(shell $(PYTHON) -c 'import sys; print("--constraint constraints.txt" * (sys.version_info < (3, 15)))')

.PHONY: run test test-thorough test-slow test-cluster test-portability test-oldest test-newest fuzz sanitize lint docs paper paper-figures

run: $(INSTALLED)
	$(BIN)/torchrun tools/sample.py recipes/critical_v5.yaml $(ARGS)

# `make test SEED=1` gives every test other random numbers. `make test VECTORS=avx2`, or `generic`, holds torch, numpy
# and the compiled kernel to narrower vector instructions, which round differently. Both work for the longer tests too.
export SFM_TEST_SEED = $(SEED)
export SFM_TEST_VECTORS = $(VECTORS)

test: $(INSTALLED)
	$(BIN)/pytest -q -n 2 --dist worksteal $(ARGS)

test-thorough: $(INSTALLED)
	$(BIN)/pytest -q -n 2 --dist worksteal -m "thorough and not slow" $(ARGS)

test-slow: $(INSTALLED)
	$(BIN)/pytest -q -n 2 --dist worksteal -m slow $(ARGS)

test-cluster: $(INSTALLED)
	$(BIN)/pytest -q -m cluster $(ARGS)

test-portability: $(INSTALLED)
	$(BIN)/pytest -q -m portability $(ARGS)

# The tests in an environment of their own: with the lowest versions that setup.cfg allows, beside Hydra, and with the
# newest. ArviZ 1 needs Python 3.12 or later, as in `make test-newest PYTHON=python3.13`.
OLDEST = $(shell sed -n 's/^ *\([A-Za-z0-9]*\)>=\([0-9.]*\)$$/\1==\2/p' setup.cfg | grep -v mkdocs) hydra-core

test-oldest: VERSIONS = $(OLDEST)
test-newest: VERSIONS = --upgrade --upgrade-strategy eager
test-oldest test-newest:
	$(PYTHON) -m venv build/$@
	build/$@/bin/pip install $(INDEX) $(VERSIONS) --editable '.[dev,pyerrors]'
	build/$@/bin/pytest -q -n 2 --dist worksteal -m "not slow and not cluster and not portability" $(ARGS)

# The property tests of the parsers, with many more examples.
fuzz: $(INSTALLED)
	SFM_TEST_EXAMPLES=3000 $(BIN)/pytest -q -n 2 -m hypothesis -k test_any_ $(ARGS)

sanitize: $(INSTALLED)
	$(BIN)/pytest -q -m portability -k sanitize $(ARGS)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(INSTALLED)
	$(BIN)/mkdocs build $(ARGS)

# All runs of docs/results.md, on every core. Stop it at any time; the same command resumes.
QUESTIONS ?= $(basename $(notdir $(wildcard recipes/answers/*.yaml)))
CORES ?= $(shell getconf _NPROCESSORS_ONLN)

paper: $(QUESTIONS:%=answer-%)
	$(MAKE) paper-figures

# THP_MEM_ALLOC_ENABLE lets PyTorch ask Linux for large pages of memory, which are quicker to hand out.
answer-%: $(INSTALLED)
	THP_MEM_ALLOC_ENABLE=1 $(BIN)/torchrun --standalone --nproc-per-node $(CORES) tools/sample.py answers/$* \
		run.threads=1 run.progress=false $(ARGS)

paper-figures: $(INSTALLED)
	$(BIN)/python docs/collect_results.py
	$(BIN)/python docs/draw_results.py

$(INSTALLED): setup.cfg setup.py constraints.txt $(wildcard torch_sfm/kernel/csrc/*.[ch] torch_sfm/kernel/csrc/*/*.h)
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	@echo "Installing into .venv. On Linux, PyTorch brings about 2.7 GB of CUDA libraries, which takes some minutes."
	@echo "Without a GPU, stop this and add TORCH=cpu to the make command, for a much smaller download."
	$(BIN)/pip install $(INDEX) $(PINS) --editable '.[dev,docs]'
	touch $@
