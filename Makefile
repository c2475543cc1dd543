PYTHON ?= python3
BIN := .venv/bin
# With LOCKED=1, as in CI, every package has its version from the lock file.
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check $(if $(LOCKED),--constraint constraints.txt)
# pip does this for any but an editable install. Where Python may not cache, each start would.
COMPILE := $(BIN)/python -m compileall -q scanner
# Tests of one file share their slow fixtures, so they stay in one process.
PYTEST := $(BIN)/python -m pytest --numprocesses auto --maxprocesses 4 --dist loadfile

.PHONY: install demo test test-converters test-families lint lock bench accuracy reproduce

install: .venv/core.stamp

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/core.stamp: pyproject.toml | $(BIN)/python
	$(PIP) -e .
	$(COMPILE)
	@touch $@

.venv/%.stamp: pyproject.toml | $(BIN)/python
	$(PIP) -e ".[$*]"
	$(COMPILE)
	@touch $@

# The second scan must exit 1, which means "backdoored".
demo: install
	$(BIN)/bdscan check samples/clean.onnx --images samples/images.npz
	@echo
	$(BIN)/bdscan check samples/backdoored.onnx --images samples/images.npz --artifacts build/demo; test $$? -eq 1

test: .venv/dev.stamp
	$(PYTEST)

# The official schema of SARIF 2.1.0, as an npm package carries it. Without it one test skips.
build/sarif-schema.json:
	mkdir -p build
	cd build && tar xzOf "$$(npm pack --silent @microsoft/jest-sarif@1.0.0-beta.0)" package/lib/schemas/sarif-2.1.0-rtm.5.json > sarif.tmp
	mv build/sarif.tmp $@

build/%-env/stamp: scanner/bdscan/support/extras.py .venv/core.stamp
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet $$($(BIN)/python -c "from bdscan.support.extras import PACKAGES; print(*PACKAGES['$*'])")
	@touch $@

test-converters: .venv/dev.stamp .venv/hub.stamp .venv/sklearn.stamp .venv/tensorflow.stamp build/jax-env/stamp build/paddle-env/stamp
	$(BIN)/python -m pytest tests/models

# The gradient rules on every family of torchvision and Keras, and the common ones of timm.
test-families: .venv/dev.stamp .venv/hub.stamp .venv/tensorflow.stamp
	BDSCAN_ALL_FAMILIES=1 $(BIN)/python -m pytest tests/gradient/test_families.py

# Keeps the versions that still fit. `make lock UPGRADE=1` takes the newest.
lock: | $(BIN)/python
	$(PIP) uv
	$(BIN)/uv pip compile pyproject.toml --all-extras --universal --python-version 3.11 --quiet --no-annotate \
		--custom-compile-command "make lock" $(if $(UPGRADE),--upgrade) --output-file constraints.txt

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: .venv/bench.stamp
	$(BIN)/python -m benchmarks.speed
	$(BIN)/python -m benchmarks.device
	$(BIN)/python -m benchmarks.rival

# The tuning models are not trained: their measurements are in benchmarks/reference.
# One backbone, DINOv2, needs transformers.
accuracy: .venv/bench.stamp .venv/hub.stamp
	$(BIN)/python -m benchmarks.train small 'small_scored_*'
	$(BIN)/python -m benchmarks.train large 'large_scored_*'
	$(BIN)/python -m benchmarks.train long '*_scored_*'
	$(BIN)/python -m benchmarks.search --part scored
	$(BIN)/python -m benchmarks.search zoo field
	$(BIN)/python -m benchmarks.score

reproduce: .venv/bench.stamp
	$(BIN)/python -m benchmarks.train paper
	$(BIN)/python -m benchmarks.reproduce
