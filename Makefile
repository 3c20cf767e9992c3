# Each target creates the virtual environment that it needs. PYTHON must be 3.11 or later.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Extra requirements for pip, such as "jax==0.8.0".
PINS ?=
# Arguments for pytest, to run only some of the tests.
TESTS ?=
# The extra for an NVIDIA GPU, if the driver lists one. `CUDA=` leaves it out.
CUDA ?= $(shell nvidia-smi -L 2>/dev/null | grep -q '^GPU' && echo -cuda)
# Some benchmarks start several processes, and each would claim most of the GPU's memory.
export XLA_PYTHON_CLIENT_PREALLOCATE ?= false
# The tests are written for four CPU devices.
PYTEST := JAX_PLATFORMS=cpu $(BIN)/python -m pytest -q -n auto --maxprocesses 8 --dist loadfile
LAWS := tests/envelopes/boxes/test_envelope.py::test_a_coarse_envelope_is_slow_but_right \
	tests/envelopes/transport/test_transport.py::test_bracket_and_law_with_a_flat_prior \
	tests/envelopes/latent/test_latent_envelope.py::test_conjugate_regression
# The sections that `make benchmarks` measures, such as "categorical". Default: all.
ONLY ?=
# Arguments for `make gpu-check`, such as "--only astar".
CHECK ?=

.PHONY: demo quick test lint docs benchmarks gpu-check
.SECONDARY:

demo: $(VENV)/has-plot-data-peers$(CUDA)
	$(BIN)/python -m experiments.demo

# XLA reads its flags once, so the tests that are compiled as for users need processes of their own.
test: $(VENV)/has-test
ifeq ($(TESTS),)
	$(PYTEST) -m "not optimised"
	OPTIMISED=1 $(PYTEST) -m optimised
else
	$(PYTEST) $(TESTS)
endif

# Lint, types, what only traces, and a test of the law for boxes, transport and scales.
quick: lint $(VENV)/has-test
	$(PYTEST) tests/test_package.py tests/test_program_size.py tests/structure/test_split.py \
		tests/interop/test_explain.py $(LAWS)

lint: $(VENV)/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# A broken link, anchor or formula fails the build, and so does a page or public name left out.
docs: $(VENV)/has-docs
	rm -rf site
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --doctree-dir build/doctrees docs site

benchmarks: $(VENV)/has-plot-data-peers$(CUDA)
	$(BIN)/python -m experiments.benchmarks $(if $(ONLY),--only $(ONLY))

ifneq ($(CUDA),)
gpu-check: $(VENV)/has-plot-data$(CUDA)
	JAX_PLATFORMS=cuda,cpu $(BIN)/python -m experiments.gpu_check $(CHECK)
else
# XLA's CUDA compiler lies apart, where JAX does not find it and warn of the missing driver.
COMPILER := $(abspath $(VENV))/cuda-compiler
gpu-check: $(COMPILER)/installed
	JAX_PLATFORMS=cpu PYTHONPATH="$(COMPILER)" \
	XLA_FLAGS="--xla_gpu_cuda_data_dir=$(COMPILER)/nvidia/cuda_nvcc --xla_gpu_autotune_level=0" \
	$(BIN)/python -m experiments.gpu_check $(CHECK)

$(COMPILER)/installed: $(VENV)/has-plot-data
	version=$$($(BIN)/python -c 'import jaxlib.version as v; print(v.__version__)') && \
	$(BIN)/python -m pip install --quiet --upgrade --no-deps --target "$(COMPILER)" \
		jax-cuda12-pjrt==$$version jax-cuda12-plugin==$$version nvidia-cuda-nvcc-cu12
	touch $@
endif

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else "jaxmc needs Python 3.11 or later: run make with PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

comma := ,
$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$(subst -,$(comma),$*)]" $(PINS)
	touch $@
