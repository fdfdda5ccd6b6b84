PYTHON ?= python3
BIN := .venv/bin
HOT_PATH := $(shell sed -n 's/^    "\(.*\.py\)",$$/\1/p' setup.py)
# The tests start thousands of processes, and each would parse all the source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: build run test test-slow test-browser test-upgrade libraries lint docs clean
.PHONY: bench bench-migration bench-upgrade bench-rollout bench-transactions bench-neighbours
.PHONY: loadtest fuzz drill

build: .venv/built

# A compiled module hides its source, so an edit of the hot path must rebuild it.
.venv/built: pyproject.toml setup.py $(HOT_PATH)
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	rm -rf build *__mypyc*.so && find core workers -name '*.so' -delete
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@

run: build
	$(BIN)/redisproxy up $(ARGS)

test: build
	$(BIN)/pytest -n 3 --dist worksteal -m 'not packaging and not libraries and not browser and not upgrade and not slow' $(ARGS)

test-slow: build
	$(BIN)/pytest -n 4 --dist worksteal -m slow $(ARGS)

test-browser: build
	$(BIN)/pip install --quiet playwright
	$(BIN)/pytest -m browser $(ARGS)

# Each process installs the old release for itself, so more than two gain nothing.
test-upgrade: build
	$(BIN)/pytest -n 2 -m upgrade $(ARGS)

# For `make test ARGS='-m libraries'`.
libraries: build
	$(BIN)/pip install --quiet 'redisproxy[libraries]' # installed by now, so not compiled again
	cd tests/libraries && npm install --no-package-lock --no-audit --no-fund --ignore-scripts

lint: build
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy redisproxy.py core workers console loadtest
	$(BIN)/lint-imports

bench: build
	$(BIN)/python -m loadtest.bench $(ARGS)

bench-migration: build
	$(BIN)/python -m loadtest.migration $(ARGS)

bench-upgrade: build
	$(BIN)/python -m loadtest.upgrade $(ARGS)

bench-rollout: build
	$(BIN)/python -m loadtest.rollout $(ARGS)

bench-transactions: build
	$(BIN)/python -m loadtest.transactions $(ARGS)

bench-neighbours: build
	$(BIN)/python -m loadtest.neighbours $(ARGS)

# These two have large dependencies, which only they install.
.venv/has-%: .venv/built
	$(BIN)/pip install --quiet $*
	touch $@

loadtest: .venv/has-locust
	$(BIN)/python -m loadtest.loadtest $(ARGS)

fuzz: .venv/has-atheris
	$(BIN)/python -m tests.fuzz $(ARGS)

drill: build
	$(BIN)/python -m tests.drill $(ARGS)

docs: build
	$(BIN)/python -m core.commands.docs > docs/commands.md

clean:
	rm -rf .venv build *.egg-info *__mypyc*.so && find core workers -name '*.so' -delete
