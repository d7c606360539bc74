PYTHON ?= python3
NEWEST ?= $(shell .ci/newest-python)
BIN := .venv/bin
# uv installs no bytecode. Where Python may not write it either, each of the tests' processes takes 3 s longer to start.
unexport PYTHONDONTWRITEBYTECODE
# Tests that lean on the libraries and compile next to nothing, so that they take seconds in a new environment.
QUICK := tests/cli/test_compile.py tests/cli/test_help.py tests/cli/test_messages.py tests/config/test_load.py \
	tests/logs/test_can_logs.py tests/sensors/test_signals.py tests/service/test_drivers.py \
	tests/service/test_export.py tests/service/test_links.py tests/support tests/test_imports.py
AARCH64 ?= .venv-aarch64
# The stages, the node, and whole replays. Other people's long recordings would take hours under emulation.
PIPELINE := tests/support tests/geometry tests/core tests/sensors tests/estimator tests/peers tests/beam tests/node \
	tests/replay/test_replay.py tests/test_stored.py --ignore-glob='*_real_drives.py' --ignore=tests/peers/test_old_release.py

.PHONY: demo test test-slow ci lint test-oldest test-newest test-aarch64 try-oldest try-newest
.PHONY: compile suite benchmark fuzz clean

demo: .venv/demo.stamp
	$(BIN)/v2x-onboard demo

test ci: .venv/dev.stamp
	$(MAKE) --jobs=2 --output-sync=target compile lint $(if $(filter ci,$@),try-oldest try-newest)
	$(MAKE) suite

test-oldest test-newest: test-%: .venv-%/dev.stamp
	NUMBA_CACHE_DIR=$(CURDIR)/.venv-$*/numba $(MAKE) BIN=.venv-$*/bin compile
	NUMBA_CACHE_DIR=$(CURDIR)/.venv-$*/numba $(MAKE) BIN=.venv-$*/bin suite

try-oldest try-newest: try-%: .venv-%/dev.stamp
	NUMBA_CACHE_DIR=$(CURDIR)/.venv-$*/numba .venv-$*/bin/pytest -p no:cacheprovider --basetemp=.venv-$*/tmp $(QUICK)

test-aarch64: export NUMBA_CACHE_DIR = $(abspath $(AARCH64))/numba
test-aarch64: $(AARCH64)/dev.stamp
	$(AARCH64)/bin/python -m onboard compile
	$(AARCH64)/bin/python -m pytest -n 2 --dist worksteal -m 'not live and not slow' $(PIPELINE)

compile:
	$(BIN)/v2x-onboard compile

# The live tests need an idle machine, so nothing runs beside them.
suite:
	$(BIN)/pytest -n 2 --dist worksteal -m 'not live and not slow'
	$(BIN)/pytest -n 3 --dist worksteal -m live

test-slow: .venv/dev.stamp
	$(BIN)/pytest -n 2 --dist worksteal -m slow

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

benchmark: .venv/dev.stamp
	-$(BIN)/pip install --quiet --editable '.[benchmark]'
	$(BIN)/python -m benchmarks $(ARGS)

fuzz: .venv/dev.stamp
	$(BIN)/pip install --quiet --editable '.[fuzz]'
	for target in nmea ubx gpsd logs slcan settings databases codebooks messages reports announcements replies recordings; do $(BIN)/python -m tests.fuzz $$target -max_total_time=600 || exit; done

clean:
	rm -rf .venv .venv-oldest .venv-newest .venv-aarch64 build dist out

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/demo.stamp: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable '.[report,status,broker]'
	@touch $@

.venv/bin/uv: | $(BIN)/python
	$(BIN)/pip install --quiet uv

.venv/dev.stamp: pyproject.toml | .venv/bin/uv
	.venv/bin/uv pip install --quiet --python .venv/bin/python --editable '.[dev]'
	@touch $@

# Each lower bound in pyproject.toml becomes a pin. What the libraries themselves need stays at its newest.
.venv-oldest/dev.stamp: pyproject.toml | .venv/bin/uv
	.venv/bin/uv venv --quiet --clear --seed --python .venv/bin/python $(@D)
	grep -oE '"[A-Za-z0-9_.-]+>=[0-9.]+' pyproject.toml | sed 's/"//; s/>=/==/' | tee $(@D)/bounds.txt | xargs
	.venv/bin/uv pip install --quiet --python $(@D)/bin/python --constraints $(@D)/bounds.txt --editable '.[dev]'
	@touch $@

.venv-newest/dev.stamp: pyproject.toml | .venv/bin/uv
	.venv/bin/uv venv --quiet --clear --seed --python $(NEWEST) $(@D)
	.venv/bin/uv pip install --quiet --python $(@D)/bin/python --editable '.[dev]'
	@touch $@

$(AARCH64)/dev.stamp: pyproject.toml .ci/aarch64 | .venv/bin/uv
	.ci/aarch64 $(@D) .venv/bin/uv
	@touch $@
