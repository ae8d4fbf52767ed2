PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PROJECTS := requirements.txt pyproject.toml $(wildcard plugins/*/pyproject.toml)

.PHONY: demo test test-slow test-exhaustive lint docs benchmarks

demo: $(VENV)/.installed
	$(BIN)/microscope demo --out out/demo

# One worker takes a whole file, so that the fixtures which its tests share are made once.
test: $(VENV)/.installed-test
	$(BIN)/pytest -n auto --dist loadfile -q

# Needs Chromium on the PATH.
test-slow: $(VENV)/.installed-test $(VENV)/.installed-dev $(VENV)/.installed-docs
	$(BIN)/pytest -n auto --dist worksteal -q -m "slow and not exhaustive" --durations 10

test-exhaustive: $(VENV)/.installed-test $(VENV)/.installed-dev $(VENV)/.installed-docs
	$(BIN)/pytest -n auto --dist worksteal -q -m exhaustive --durations 10

lint: $(VENV)/.installed-test $(VENV)/.installed-dev $(VENV)/.installed-docs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.installed-docs
	$(BIN)/sphinx-build -W --keep-going -q -E -c docs/site . out/site
	@echo "Open out/site/index.html"

benchmarks: $(VENV)/.installed-benchmark
	$(BIN)/python -m benchmarks

$(VENV)/.installed: $(PROJECTS)
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install -q -r requirements.txt
	touch $@

$(VENV)/.installed-%: $(VENV)/.installed
	$(BIN)/pip install -q -e ".[$*]"
	touch $@
