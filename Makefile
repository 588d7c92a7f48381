PYTHON ?= python3
NUFLARE_TEST_DATA ?= ../shared/data
# Writes the stand-in release, for the benchmarks and the validation.
NUFLARE_MAKE_RELEASE ?= $(NUFLARE_TEST_DATA)/../tools/make-release
export NUFLARE_TEST_DATA NUFLARE_MAKE_RELEASE
# The tests start many processes, and each would otherwise compile every module again.
unexport PYTHONDONTWRITEBYTECODE

TXS := $(NUFLARE_TEST_DATA)/icecube/txs2018
DEV := .venv/bin

.PHONY: demo docs test test-quick test-slow test-bounds test-lowest lint sweep bench validate clean

# The real TXS 0506+056 flare where that release is at hand, or else the paper's simulated example.
demo: .venv-demo/installed
ifneq ($(wildcard $(TXS)),)
	.venv-demo/bin/nuflare search $(TXS) --source "TXS 0506+056" --trials 10000 --out out/
else
	.venv-demo/bin/nuflare demo --out out/
endif

# The linters use one core, so they run beside the tests.
test: .venv/installed
	$(MAKE) -j 2 lint test-quick

test-quick: .venv/installed
	NUMBA_CACHE_DIR=$${NUMBA_CACHE_DIR:-build/kernels} $(DEV)/nuflare compile
	$(DEV)/pytest -n 2 --dist loadfile -m "not slow"

# The tests that run many trials, or compile everything anew.
test-slow: .venv/installed
	$(DEV)/pytest -n 2 --dist loadfile -m slow

# With bounds checks, also of whole vectors, and without the instructions of this processor.
test-bounds: .venv/installed
	NUMBA_BOUNDSCHECK=1 NUMBA_CPU_NAME=generic $(DEV)/pytest -n 2 --dist loadfile -m "not slow"

# Every direct dependency at the lowest version that pyproject.toml allows.
test-lowest:
	$(PYTHON) -m venv --clear build/lowest
	$(PYTHON) tests/lowest.py > build/lowest.txt
	build/lowest/bin/pip install --quiet --constraint build/lowest.txt --editable '.[test]'
	build/lowest/bin/pytest -n 2 --dist loadfile

lint: .venv/installed
	$(DEV)/ruff check .
	$(DEV)/ruff format --check .
	$(DEV)/mypy
	$(DEV)/lint-imports --no-cache

# The manual as a site in build/site. A broken link fails it.
docs: .venv/installed
	$(DEV)/pip install --quiet --editable '.[docs]'
	$(DEV)/mkdocs build --strict

# Random analyses against the four properties of the statistics, for MINUTES from case FIRST on; or just those CASES.
MINUTES ?= 10
FIRST ?= 0
sweep: .venv/installed
	OPENBLAS_NUM_THREADS=1 PYTHONPATH=tests:$$PYTHONPATH $(DEV)/python -m sweep --minutes $(MINUTES) --first $(FIRST) $(CASES)

# ONLY="name name" runs some of the parts.
bench: .venv/installed
	$(DEV)/python -m benchmarks.speed $(ONLY)

validate: .venv/installed
	$(DEV)/python -m benchmarks.validation $(ONLY)

.venv-demo/installed: pyproject.toml
	$(PYTHON) -m venv .venv-demo
	.venv-demo/bin/pip install --quiet --editable .
	touch $@

# Python compiles the modules that are used, which is far quicker than pip compiling all.
.venv/installed: pyproject.toml
	$(PYTHON) -m venv .venv
	$(DEV)/pip install --quiet --no-compile --editable '.[dev]'
	touch $@

clean:
	rm -rf .venv .venv-demo build out
