# Each target sets up the virtual environment that it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
QUICK_TESTS := tests/released/test_archives.py tests/models/test_any_model.py \
	tests/io/test_archive.py tests/io/test_export.py tests/lifetable tests/actuarial/test_pricing.py

.PHONY: demo test studies lint docs pictures bench lowest

demo: $(VENV)/.core
	$(BIN)/xmort demo

# With worksteal a module mostly stays on one worker, so its fixtures are made once.
test: $(VENV)/.test
	$(BIN)/python -m pytest -n auto --dist worksteal -m "not study"

# The long checks: accuracy, coverage, the whole matrix of features, and the releases' examples.
studies: $(VENV)/.test
	$(BIN)/python -m pytest -n auto --dist worksteal -m study

lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.docs
	$(BIN)/sphinx-build -W --keep-going -q docs docs/_build

# The manual's images. Those of the reports need Chromium or Chrome on PATH.
pictures: $(VENV)/.core
	$(BIN)/python docs/draw_pictures.py

# statsforecast holds pandas back, so the benchmarks are best given a VENV of their own.
bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks

# The demo and a quick part of the tests, on the lowest versions that pyproject.toml allows.
LOWEST := $(VENV)-lowest
lowest:
	$(PYTHON) -m venv $(LOWEST)
	$(PYTHON) .ci/lowest.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/python -m pip install --quiet -c $(LOWEST)/constraints.txt ".[test]"
	cd $(LOWEST) && bin/xmort demo
	$(LOWEST)/bin/python -m pytest -n auto $(QUICK_TESTS)

$(VENV)/.core: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet -e .
	touch $@

$(VENV)/.%: $(VENV)/.core
	$(BIN)/python -m pip install --quiet -e ".[$*]"
	touch $@
