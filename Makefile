PYTHON ?= python3
BIN := .venv/bin

# `-c` does not reach the environment pip builds Stepmeter in: old pips read the first variable, new the second.
PIP_INSTALL := PIP_CONSTRAINT=constraints.txt PIP_BUILD_CONSTRAINT=constraints.txt \
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -c constraints.txt
# The pip that comes with Python may be too old to know `--group`.
NEW_PIP := 'pip>=25.1'
ALL_EXTRAS := --editable '.[azure,bedrock,dev,vertex]'

.PHONY: demo dev test test-model test-frameworks test-lowest example-typescript lint bench chaos
.NOTPARALLEL:

demo: .venv/installed-dev
	$(BIN)/stepmeter demo

dev: .venv/installed-dev
	$(BIN)/stepmeter dev

test: .venv/installed-test
	$(BIN)/pytest -n 4 --dist worksteal

test-model: .venv/installed-test-model
	$(BIN)/pytest tests/real_model

# It also needs Node.js 20.3 or newer.
example-typescript: .venv/installed-test
	cd examples/typescript && npm install && npm run build
	$(BIN)/pytest --quiet --capture=no tests/typescript

# Their libraries warn of each other's deprecations and leave connections open, so warnings are no errors here.
test-frameworks: .venv-frameworks/installed
	.venv-frameworks/bin/pytest -W ignore tests/frameworks

# The agent frameworks are not installed there, so their tests may be skipped even in CI.
test-lowest: .venv-lowest/installed
	CI= .venv-lowest/bin/pytest -n 4 --dist worksteal

lint: .venv/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

bench: .venv/installed-test
	$(BIN)/python -m benchmarks

chaos: .venv/installed-test
	$(BIN)/python -m chaos

.venv/installed-dev: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing Stepmeter and its 'dev' extra into .venv"
	@$(PIP_INSTALL) --editable '.[dev]'
	@touch $@

$(addprefix .venv/installed-,test test-model): .venv/installed-%: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing Stepmeter, its extras and the '$*' group into .venv"
	@$(PIP_INSTALL) $(NEW_PIP)
	@$(PIP_INSTALL) $(ALL_EXTRAS) --group $*
	@touch $@ .venv/installed-dev

.venv-frameworks/installed: pyproject.toml tests/frameworks/requirements.txt tests/frameworks/constraints.txt | $(BIN)/pip
	$(BIN)/python -m venv --clear $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check -c tests/frameworks/constraints.txt \
		-r tests/frameworks/requirements.txt --editable '.[dev]'
	@touch $@

# Every `name>=version` in pyproject.toml becomes `name==version`.
.venv-lowest/installed: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m venv --clear $(@D)
	sed -n '/^\[project\]/,$$p' $< | grep -oE '"[a-z0-9-]+(\[[a-z]+\])?>=[0-9.]+' \
		| sed -E 's/"|\[.*\]//g; s/>=/==/' > $(@D)/lowest.txt
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check -c constraints.txt $(NEW_PIP)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check -c $(@D)/lowest.txt $(ALL_EXTRAS) --group test-tools
	@touch $@

# pip is the last thing venv writes, so an interrupted attempt is made again.
$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || { \
		echo "Stepmeter needs Python 3.11 or newer, but '$(PYTHON) --version' says: $$($(PYTHON) --version 2>&1)" >&2; \
		echo "Name another, as in: make $(MAKECMDGOALS) PYTHON=python3.12" >&2; exit 1; }
	$(PYTHON) -m venv .venv
