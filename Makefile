PYTHON ?= python3
BIN := .venv/bin
BUILD_INPUTS := pyproject.toml setup.py constraints.txt kernels/cpu/builds.py $(wildcard kernels/cpu/csrc/*)
# It names the kernels that suit this processor, so a checkout that has moved builds them anew.
INSTALLED := .venv/.installed-$(shell $(PYTHON) -I kernels/cpu/builds.py)
CPU_TORCH_INDEX ?= https://download.pytorch.org/whl/cpu
GPU_DEVICES := $(wildcard /dev/nvidiactl /dev/kfd /dev/dxg)
SANITIZED_TESTS := $(patsubst %,tests/kernels/test_%.py,backends delta_rule experts integer_cache quantized_linear repack threads)

.PHONY: serve test long emulate sanitize standin arm lint types

# Example: make serve ARGS="meta-llama/Llama-3.2-1B-Instruct --port 9000"
serve: $(INSTALLED)
	$(BIN)/klpm serve $(ARGS)

test: lint types
	$(BIN)/pytest -n 2 --dist loadfile $(ARGS)

# The tests that are too slow for CI, such as every family on interpreted Triton and on two ranks.
long: .venv/.installed-test
	$(BIN)/pytest -n 2 -m long $(ARGS)

# The kernels' tests on each emulated instruction set beyond AVX2. `make test` emulates up to two.
emulate: .venv/.installed-test
	KLPM_TEST_EMULATE=all $(BIN)/pytest tests/kernels tests/engine/test_same_bits.py -k emulated -m "" $(ARGS)

# The native kernels' tests, on builds with AddressSanitizer and UBSan. One of them has 16 lanes.
sanitize: .venv/.installed-test
	LD_PRELOAD="$$(c++ -print-file-name=libasan.so) $$(c++ -print-file-name=libstdc++.so)" \
	ASAN_OPTIONS=detect_leaks=0 \
	KLPM_TEST_CXXFLAGS="-fsanitize=address,undefined -fno-sanitize-recover=all" \
	KLPM_TEST_EMULATE=avx512_bf16 \
	$(BIN)/pytest $(SANITIZED_TESTS) -k avx --capture=sys --timeout 1800 $(ARGS)

# The compiled GPU kernels and the engine on the stand-in GPU. `make test` runs a short form.
standin: .venv/.installed-test
	KLPM_TEST_STANDIN=full $(BIN)/pytest tests/standin $(ARGS)

# Both ARM builds, under qemu.
arm: .venv/.installed-test
	PYTHONPATH=tests $(BIN)/python tests/e2e/arm.py $(ARGS)

lint: .venv/.installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .

# mypy cannot see through an editable install, so it reads a folder of links to the sources.
types: .venv/.installed-test
	mkdir -p build/types/klpm
	for part in engine kernels scripts server; do ln -sfn ../../../$$part build/types/klpm/$$part; done
	cd build/types && ../../$(BIN)/mypy --config-file ../../pyproject.toml -p klpm

$(BIN)/python:
	$(PYTHON) -m venv .venv

# Kernels from older sources must not outlive an install that builds only one.
define prepare
	rm -f .venv/.installed-* kernels/cpu/_*.so
	$(if $(filter-out cpu,$(TORCH)),$(error TORCH must be cpu, or be left out))
	$(if $(TORCH),$(BIN)/pip install -c constraints.txt --index-url $(CPU_TORCH_INDEX) torch)
	$(if $(TORCH)$(GPU_DEVICES),,@echo "No GPU was found. Add TORCH=cpu to skip several GB of CUDA.")
endef

$(INSTALLED): $(BUILD_INPUTS) | $(BIN)/python
	$(prepare)
	KLPM_BUILDS=native $(BIN)/pip install -c constraints.txt -e .
	touch $@

.venv/.installed-test: $(BUILD_INPUTS) | $(BIN)/python
	$(prepare)
	KLPM_BUILDS=all $(BIN)/pip install -c constraints.txt -e '.[test]'
	touch $@ $(INSTALLED)
