PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile -c constraints.txt

# Each fsgate that a test or benchmark starts would otherwise compile itself afresh.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: serve demo test lint wheel bench soak power-cuts simulate races fuzz lowest clean

serve: $(VENV)/.run
	$(BIN)/fsgate serve

demo: $(VENV)/.run
	$(BIN)/fsgate demo

test: $(VENV)/.dev
	$(BIN)/pytest -q -n auto --maxprocesses 8 --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/mypy --strict examples/plugin/fsgate_example
	$(BIN)/lint-imports

wheel: $(VENV)/.dev
	rm -rf build dist
	$(BIN)/python -m build --quiet --wheel

bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks

soak: $(VENV)/.dev
	$(BIN)/python -m benchmarks.soak

power-cuts: $(VENV)/.dev
	POWER_CUTS=$(or $(POWER_CUTS),100000) $(BIN)/pytest -qs --timeout 0 tests/backends/*/test_power_cuts.py

simulate: $(VENV)/.dev
	SEEDS=$(or $(SEEDS),0-499) $(BIN)/pytest -q --timeout 0 -n auto tests/backends/simulation
	$(if $(SEEDS),,$(BIN)/pytest -q --timeout 0 tests/backends/simulation/mutations.py)

races: $(VENV)/.dev
	RACES=$(or $(RACES),0) $(BIN)/pytest -q --timeout 0 -n auto tests/gateway/operations/races
	$(BIN)/pytest -q --timeout 0 tests/gateway/operations/races/mutations.py

fuzz: $(VENV)/.dev
	HYPOTHESIS_PROFILE=long $(BIN)/pytest -q --timeout 0 -n auto -k test_fuzz

lowest:
	$(PYTHON) -m venv --clear build/lowest
	sed -n '/^dependencies/,/^]/s/^ *"\(.*\)>=\(.*\)",.*/\1==\2/p' pyproject.toml >build/lowest.txt
	build/lowest/bin/pip install --quiet --disable-pip-version-check -c build/lowest.txt -e '.[test]'
	build/lowest/bin/pytest -q -n auto $(TESTS)

clean:
	rm -rf $(VENV) .tools build dist *.egg-info

$(VENV)/.run: pyproject.toml constraints.txt
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) -e .
	touch $@

$(VENV)/.dev: $(VENV)/.run
	$(INSTALL) -e '.[test,lint,bench]'
	touch $@
