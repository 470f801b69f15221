# Each target makes the virtual environment, and installs what it needs, by itself.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
KERNELS := clipopt/_backends/native/_kernels
BUILD_INPUTS := pyproject.toml setup.py $(wildcard $(dir $(KERNELS))*.c)

PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadgroup

# Bytecode must be kept, for the many processes that tests start.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test test-slow test-all test-exhaustive test-triton test-heavy gpu-check lint docs sanitize

# ARGS are those of examples/logistic_regression.py, which then runs in the demo's place.
run: $(VENV)/.examples
	$(BIN)/python examples/$(if $(ARGS),logistic_regression.py $(ARGS),demo.py)

# tests/tiers.py says what each tier has.
test: $(VENV)/.test
	$(PYTEST) --tier quick $(ARGS)

test-slow: $(VENV)/.dev
	$(PYTEST) --tier slow $(ARGS)

test-all:
	$(MAKE) test
	$(MAKE) test-slow

test-exhaustive: $(VENV)/.dev
	$(PYTEST) --exhaustive $(ARGS)

test-triton:
	$(MAKE) test-exhaustive ARGS="-k triton $(ARGS)"

# DeepSpeed, clang if it is there, and cross-compiling for Windows, macOS and aarch64.
test-heavy: $(VENV)/.heavy
	HEAVY=1 $(BIN)/pytest -q tests/frameworks/test_deepspeed.py tests/test_packaging.py $(ARGS)

# It installs nothing, so that it runs on a machine with no network.
gpu-check:
	$(or $(wildcard $(BIN)/python),$(PYTHON)) -m benchmarks.gpu_check $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/python docs/make_api.py

# The optimizers' tests, on a copy whose C kernels are built with AddressSanitizer. Needs GCC.
sanitize: $(VENV)/.dev
	rm -rf build/sanitize && mkdir -p build/sanitize
	cp -r benchmarks clipopt tests pyproject.toml build/sanitize
	gcc -shared -fPIC -O2 -g -fopenmp -ffp-contract=off -fsanitize=address \
		-I"$$($(BIN)/python -c 'import sysconfig; print(sysconfig.get_path("include"))')" \
		$(KERNELS).c -o build/sanitize/$(KERNELS).abi3.so
	cd build/sanitize && CI=true ASAN_OPTIONS=detect_leaks=0 \
		LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
		$(abspath $(BIN))/python -m pytest -q --tier quick tests/optim -k fused

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.examples $(VENV)/.test: $(VENV)/.%: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@

# These add an extra to the editable install, whose C kernels would take 30 s to build again.
# `pip show` fails if that install is gone, so that pip does not look for clipopt in an index.
# The tests import few of the frameworks' modules, so compiling those on first use is quicker.
$(VENV)/.dev $(VENV)/.heavy: $(VENV)/.%: $(VENV)/.test
	$(BIN)/python -m pip show --quiet clipopt
	$(BIN)/python -m pip install --quiet --no-compile "clipopt[$*]"
	touch $@
