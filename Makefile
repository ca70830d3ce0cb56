PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
READY := $(VENV)/.ready

.PHONY: demo service test lint bench clean

demo: $(READY)
	$(BIN)/python -m examples.demo

# For example: make service ARGS="--port 8080"
service: $(READY)
	$(BIN)/python -m examples.service $(ARGS)

# For example: make test ARGS="tests/cli -x"
test: $(READY)
	$(BIN)/python -m pytest --doctest-modules $(or $(ARGS),streamsketch tests)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# For example: make bench ARGS="wide --scale 0.1"
bench: $(READY)
	$(BIN)/python -m bench $(ARGS)

clean:
	rm -rf build $(VENV)

$(READY): pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else \
		"streamsketch needs Python 3.11 or later. Name one with: make PYTHON=python3.12")'
	@echo "Installing streamsketch and its development tools in $(VENV). This takes a minute or two."
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@
