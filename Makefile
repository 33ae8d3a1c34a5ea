# Pick another interpreter with, for example: make test PYTHON=python3.13 VENV=.venv313
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
GPU_VENV := $(VENV)-gpu
GPU_PYTHON := JAX_PLATFORMS=cpu JAX_SKIP_CUDA_CONSTRAINTS_CHECK=1 $(GPU_VENV)/bin/python
PYTEST := $(BIN)/python -m pytest -n auto --maxprocesses 4 --dist loadfile

.PHONY: run test test-slow test-device test-gpu-compile lint docs benchmarks

run: $(VENV)/.all
	$(BIN)/optax-lydia sweep breast_cancer_logistic --methods lydia,lydia_free,nag,gd,adam \
		--step-sizes 1e-2:100:13 --out results/convex --overwrite
	$(BIN)/python examples/nothing_to_tune.py

test: $(VENV)/.dev
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.dev
	$(PYTEST) -m "slow and not rounding"
	$(PYTEST) -m rounding --optimized

test-device: $(VENV)/.dev
	$(BIN)/python -m pytest -m device --device

# NVIDIA's compiler takes a gigabyte, so it gets an environment of its own.
ifeq ($(shell uname -s),Linux)
test-gpu-compile: $(GPU_VENV)/.gpu-compile
	$(GPU_PYTHON) -m pytest tests/gpu_compile --optimized -n 2
else
test-gpu-compile:
	@echo "Skipped: JAX's CUDA plugin, which compiles for a GPU, only installs on Linux."
endif

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The root is the source folder, so that the pages' relative links also hold on the site.
docs: $(VENV)/.dev
	rm -rf build/site build/doctrees docs/generated
	$(BIN)/python -m sphinx --quiet --fail-on-warning --conf-dir docs \
		--doctree-dir build/doctrees . build/site
	@echo "Open build/site/index.html"

benchmarks: $(VENV)/.bench $(GPU_VENV)/.gpu-compile
	for name in training training.conditions speed.wall_time speed.compiling speed.update \
		sweeps.tuning sweeps.speed sweeps.families sweeps.pictures fitting.units \
		fitting.false_claims fitting.evaluations fitting.paths convex.steps profiles; do \
		$(BIN)/python -m benchmarks.$$name || exit 1; \
	done
	$(GPU_PYTHON) -m benchmarks.speed.kernels

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# One stamp file for each extra that has been installed.
$(VENV)/.all $(VENV)/.dev $(VENV)/.bench: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable ".[$*]"
	touch $@

# The plugin must have exactly the version of jaxlib.
$(GPU_VENV)/.gpu-compile: pyproject.toml
	$(PYTHON) -m venv $(GPU_VENV)
	$(GPU_VENV)/bin/python -m pip install --quiet --disable-pip-version-check \
		--editable ".[gpu-compile]"
	$(GPU_VENV)/bin/python -m pip install --quiet --disable-pip-version-check \
		"jax-cuda12-plugin==$$($(GPU_VENV)/bin/python -c 'import jaxlib; print(jaxlib.__version__)')"
	touch $@
