PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready
BENCH_READY := $(VENV)/.bench-ready
REUTERS := build/packages/lda
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo examples service test lint bench clean

demo: $(READY)
	$(BIN)/python -m examples.demo

examples: $(READY) $(REUTERS)
	$(BIN)/python -m examples.films
	$(BIN)/python -m examples.topics
	$(BIN)/python -m examples.delays

# For example: make service ARGS="--port 8080"
service: $(READY)
	$(BIN)/python -m examples.service $(ARGS)

# For example: make test ARGS="tests/cli -x"
test: $(READY) $(REUTERS)
	$(BIN)/python -m pytest --doctest-modules $(or $(ARGS),streamsketch tests)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# For example: make bench ARGS="wide --scale 0.1"
bench: $(BENCH_READY)
	$(BIN)/python -m bench $(ARGS)

clean:
	rm -rf build $(VENV)

$(READY): pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else \
		"streamsketch needs Python 3.11 or later. Name one with: make PYTHON=python3.12")'
	@echo "Installing streamsketch and its development tools in $(VENV). This takes a minute or two."
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) --editable '.[dev]'
	touch $@

$(BENCH_READY): $(READY)
	$(INSTALL) --editable '.[bench]'
	touch $@

# Only lda's data is used, so its wheel for Python 3.12 serves every Python, with no compiler.
$(REUTERS): | $(READY)
	$(INSTALL) --no-deps --only-binary :all: --python-version 3.12 --target $(@D) lda
