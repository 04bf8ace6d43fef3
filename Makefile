# Each target first installs what it needs into .venv. Only Python and make are required.

PYTHON ?= python3
VENV ?= .venv
TORCH ?= torch==2.13.0
WORKERS ?= 2
DEVICE ?= cuda

PY := $(VENV)/bin/python
# Compiling all of torch takes longer than compiling, on first import, the part that is used.
INSTALL := $(PY) -m pip install --quiet --disable-pip-version-check --no-compile
PYTEST := OMP_NUM_THREADS=1 $(PY) -m pytest -q -n $(WORKERS) --dist worksteal
unexport PYTHONDONTWRITEBYTECODE

.PHONY: help demo test test-slow test-libraries bench gpu-report lint format docs check-dist dev

help:
	@echo "make demo        solve two problems with known answers"
	@echo "make test        run the tests, except the slow ones (ARGS go to pytest)"
	@echo "make test-slow   run the tests that take seconds each"
	@echo "make test-libraries  run the calls of docs/libraries.md; downloads a model"
	@echo "make bench       compare with other optimisers (ARGS go to python -m benchmarks compare)"
	@echo "make gpu-report  test and time a card, into gpu-report.md (DEVICE=cuda, mps or cpu)"
	@echo "make lint        run ruff and mypy"
	@echo "make format      apply ruff's fixes and formatting"
	@echo "make docs        build the manual into site/"
	@echo "make check-dist  build the wheel and sdist, install them elsewhere and run them"
	@echo "make dev         install what test and lint need, and run nothing"

demo: $(VENV)/.has-package
	$(PY) examples/demo.py

test: $(VENV)/.has-dev
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/.has-dev
	$(PYTEST) -m slow $(ARGS)

test-libraries: $(VENV)/.has-dev $(VENV)/.has-workloads
	OMP_NUM_THREADS=1 $(PY) -m pytest -q tests/test_docs.py -k library --download $(ARGS)

bench: $(VENV)/.has-bench
	$(PY) -m benchmarks compare $(ARGS)

gpu-report: $(VENV)/.has-dev
	$(PY) -m benchmarks gpu_report --device $(DEVICE) $(ARGS)

lint: $(VENV)/.has-dev
	$(PY) -m ruff check .
	$(PY) -m ruff format --check .
	$(PY) -m mypy

format: $(VENV)/.has-dev
	$(PY) -m ruff check --fix-only .
	$(PY) -m ruff format .

docs: $(VENV)/.has-docs
	$(PY) -m mkdocs build --strict

check-dist: $(VENV)/.has-release
	$(PY) scripts/check_dist.py

dev: $(VENV)/.has-dev

# torch comes first and alone, or another package would pull in the newest release.
$(VENV)/.has-torch:
	test -x $(PY) || $(PYTHON) -m venv $(VENV)
	$(INSTALL) "$(TORCH)"
	@touch $@

$(VENV)/.has-package: $(VENV)/.has-torch pyproject.toml
	$(INSTALL) "$(TORCH)" -e .
	@touch $@

# The package with one of its extras.
$(VENV)/.has-%: $(VENV)/.has-torch pyproject.toml
	$(INSTALL) "$(TORCH)" -e ".[$*]"
	@touch $@ $(VENV)/.has-package
