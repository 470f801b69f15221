# Each target makes the virtual environment, and installs what it needs, by itself.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
KERNELS := clipopt/_backends/native/_kernels
BUILD_INPUTS := pyproject.toml setup.py $(KERNELS).c

.PHONY: run test test-triton test-heavy gpu-check lint docs sanitize

run: $(VENV)/.examples
	$(BIN)/python examples/logistic_regression.py $(ARGS)

test: $(VENV)/.dev
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadgroup $(ARGS)

# The whole common suite through Triton's interpreter, and every kernel compiled for three GPUs.
test-triton: $(VENV)/.dev
	SUITE=all $(MAKE) test ARGS="-k triton $(ARGS)"

# DeepSpeed, clang if it is there, and cross-compiling for Windows, macOS and aarch64.
test-heavy: $(VENV)/.heavy
	HEAVY=1 $(BIN)/pytest -q tests/frameworks/test_deepspeed.py tests/test_packaging.py $(ARGS)

# On a GPU: the tests that use it, and the timing table. It prints a report to paste.
gpu-check: $(VENV)/.dev
	$(BIN)/python -m benchmarks.gpu_check $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.dev
	$(BIN)/python docs/make_api.py

# The optimizers' tests, on a copy whose C kernels are built with AddressSanitizer. Needs GCC.
sanitize: $(VENV)/.dev
	rm -rf build/sanitize && mkdir -p build/sanitize
	cp -r clipopt tests pyproject.toml build/sanitize
	gcc -shared -fPIC -O2 -g -fopenmp -ffp-contract=off -fsanitize=address \
		-I"$$($(BIN)/python -c 'import sysconfig; print(sysconfig.get_path("include"))')" \
		$(KERNELS).c -o build/sanitize/$(KERNELS).abi3.so
	cd build/sanitize && CI=true ASAN_OPTIONS=detect_leaks=0 \
		LD_PRELOAD="$$(gcc -print-file-name=libasan.so) $$(gcc -print-file-name=libstdc++.so)" \
		$(abspath $(BIN))/python -m pytest -q tests/optim -k "fused and not compiled"

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.examples $(VENV)/.dev $(VENV)/.heavy: $(VENV)/.%: $(BUILD_INPUTS) | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
