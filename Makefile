# Each target sets up what it needs in a local virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

PYTEST := $(BIN)/python -m pytest -q -n 2 --dist worksteal
CUDA_PLUGIN := $(VENV)/cuda-plugin

.PHONY: demo test test-slow test-all sweep lint bench gpu census docs

demo: $(VENV)/.has-plot
	$(BIN)/python examples/demo.py

test: $(VENV)/.has-test
	$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/.has-test
	$(PYTEST) -m slow $(ARGS)

test-all: $(VENV)/.has-test
	$(PYTEST) $(ARGS)

sweep: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks sweep constrained cones $(ARGS)

lint: $(VENV)/.has-lint $(VENV)/.has-plot
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.has-bench
	$(BIN)/python -m benchmarks $(ARGS)

# CUDA's libraries take gigabytes, so only a machine with a driver gets them.
gpu: $(VENV)/.has-bench-gpu $(if $(shell command -v nvidia-smi),$(VENV)/.has-cuda)
	$(BIN)/python -m benchmarks gpu $(ARGS)

census: $(VENV)/.has-bench-gpu $(CUDA_PLUGIN)
	JAX_PLATFORMS=cpu TF_CPP_MIN_LOG_LEVEL=2 PYTHONPATH=$(CUDA_PLUGIN) \
		$(BIN)/python -m benchmarks census $(ARGS)

# It is kept apart, or JAX would look for a card at every start.
$(CUDA_PLUGIN): $(VENV)/.has-bench-gpu
	version=$$($(BIN)/python -c 'import jaxlib; print(jaxlib.__version__)') && \
	$(BIN)/python -m pip install --quiet --upgrade --no-deps --target $@ \
		jax-cuda12-pjrt==$$version jax-cuda12-plugin==$$version nvidia-cuda-nvcc-cu12
	@touch $@

docs: $(VENV)/.has-docs
	$(BIN)/zensical build --strict --clean

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit("jaxdnm needs Python 3.11 or later: pass PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	@touch $@
