# Each target creates the virtual environment that it needs. PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Extra requirements for pip, such as "jax==0.8.0".
PINS ?=
# Arguments for pytest, to run only some of the tests.
TESTS ?=
PYTEST := $(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist loadfile
# The sections that `make benchmarks` measures, such as "categorical". Default: all.
ONLY ?=

.PHONY: demo test lint docs benchmarks
.SECONDARY:

demo: $(VENV)/has-plot-data-peers
	$(BIN)/python -m experiments.demo

# XLA reads its flags once, so the tests that are compiled as for users need processes of their own.
test: $(VENV)/has-test
ifeq ($(TESTS),)
	$(PYTEST) -m "not optimised"
	OPTIMISED=1 $(PYTEST) -m optimised
else
	$(PYTEST) $(TESTS)
endif

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: $(VENV)/has-docs-plot
	$(BIN)/pdoc --docformat google --output-directory site jaxmc jaxmc.bounds jaxmc.processes \
		jaxmc.problems jaxmc.transforms.solvers jaxmc.transforms.gradients jaxmc.tuning jaxmc.noise

benchmarks: $(VENV)/has-plot-data-peers
	$(BIN)/python -m experiments.benchmarks $(if $(ONLY),--only $(ONLY))

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "jaxmc needs Python 3.11 or later: run make with PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

comma := ,
$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$(subst -,$(comma),$*)]" $(PINS)
	touch $@
