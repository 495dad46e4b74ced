# Each target sets up what it needs in $(VENV). DEVICE=gpu runs the tests and benchmarks there.
PYTHON ?= python3
VENV ?= .venv
DEVICE ?= cpu
BIN = $(VENV)/bin
GPU = $(if $(filter gpu,$(DEVICE)),$(VENV)/.cuda)
WORKERS = $(if $(GPU),0,auto)
PYTEST = $(BIN)/python -m pytest -n $(WORKERS) --maxprocesses 4 --dist worksteal --device $(DEVICE)
VERBS = analysis optimize preparation reduction solvers

.PHONY: demo test test-slow test-all test-emulated lint docs notebooks bench studies sweep paper fuzz gpu-compile

demo: $(VENV)/.core
	$(BIN)/jaxqo demo

test: $(VENV)/.test $(GPU)
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.test $(GPU)
	$(PYTEST) -m slow

test-all: $(VENV)/.test $(GPU)
	$(PYTEST)

# The public functions' tests, with the decisions and the algorithms of a GPU.
test-emulated: $(VENV)/.test
	JAXQO_EMULATE_GPU=1 $(PYTEST) -m "not slow" $(addprefix tests/,$(VERBS))

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/mkdocs build --strict

notebooks: $(VENV)/.dev
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute $(EXECUTE) notebooks/*.ipynb

bench: $(VENV)/.dev $(GPU)
	$(BIN)/python -m bench.table --device $(DEVICE) $(ONLY)

studies sweep paper: $(VENV)/.dev $(GPU)
	$(BIN)/python -m bench.$@ --device $(DEVICE) $(ONLY)

fuzz: $(VENV)/.dev
	$(BIN)/python -m pip install --quiet atheris
	mkdir -p build/corpus
	$(BIN)/python -m bench.fuzz build/corpus -max_total_time=3600 -artifact_prefix=build/

# CUDA's compiler without its libraries, in a room of its own: JAX would look for a GPU otherwise.
gpu-compile:
	$(PYTHON) -m venv build/cuda
	build/cuda/bin/python -m pip install --quiet --editable . pytest scikit-fem nvidia-cuda-nvcc nvidia-nvvm
	build/cuda/bin/python -m pip install --quiet \
		"jax-cuda13-plugin==$$(build/cuda/bin/python -c 'import jax; print(jax.__version__)')"
	build/cuda/bin/python -m bench.gpu $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.dev $(VENV)/.cuda: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
