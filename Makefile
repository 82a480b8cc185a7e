PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
NATIVE := $(shell find codec node -name '*.[ch]')

.PHONY: install demo test test-system test-oldest lint bench clean

install: $(VENV)/.run

demo: $(VENV)/.run
	$(BIN)/shiftcast swarm

test: $(VENV)/.test
	$(BIN)/pytest -q -n 3 --ignore tests/system

# Many processes, large transfers, long waits, network namespaces, a browser, and the last release from git history.
test-system: $(VENV)/.test
	$(BIN)/pytest -q -n 2 tests/system

# With the lowest version of each library that pyproject.toml admits. Some have wheels only for Python 3.11.
test-oldest:
	mkdir -p build
	sed -n '/^dependencies/,/^test /p' pyproject.toml | grep -o '"[a-z0-9._-]*>=[0-9.]*' | sed 's/"//; s/>=/==/' >build/oldest.txt
	PIP_CONSTRAINT=$(abspath build/oldest.txt) $(MAKE) test VENV=build/oldest

# mypy and import-linter find packages by folder name, so they read the three through links under build/typed/shiftcast.
lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	mkdir -p build/typed/shiftcast
	for part in codec overlay node; do ln -sfn ../../../$$part build/typed/shiftcast/$$part; done
	cd build/typed && $(abspath $(BIN))/mypy --strict -p shiftcast
	cd build/typed && $(abspath $(BIN))/lint-imports --config ../../pyproject.toml

# Run nothing else meanwhile. The races between test hosts need root: see docs/speed.md.
bench: $(VENV)/.bench
	$(BIN)/python benchmarks/coding.py
	$(BIN)/python benchmarks/loopback.py

clean:
	rm -rf $(VENV) build dist *.egg-info codec/*.so node/*/*.so node/net/udp/*.so

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.run: pyproject.toml setup.py $(NATIVE) | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/.test $(VENV)/.lint $(VENV)/.bench: $(VENV)/.%: pyproject.toml setup.py $(NATIVE) | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$*]'
	touch $@ $(VENV)/.run
