PYTHON ?= python3
VENV ?= .venv
# Python compiles the few modules that are used, which is far quicker than pip compiling all.
PIP_FLAGS ?= --no-compile
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt $(PIP_FLAGS)
PYTEST := pytest --numprocesses 2 --dist worksteal

DATA := $(firstword $(wildcard ../shared/data build/data))
ifneq ($(DATA),)
export ROBUSTZ_DATA ?= $(abspath $(DATA))
endif

.PHONY: tables reproduce test test-slow test-lowest test-newest lint docs data compile
.PHONY: check-wheel check-r benchmark install clean

tables: install
	$(BIN)/robustz reproduce --quick $(ARGS)

reproduce: install
	$(BIN)/robustz reproduce $(ARGS)

test: $(VENV)/.test
	$(BIN)/$(PYTEST) -m "not slow" $(ARGS)

test-slow: $(VENV)/.test
	$(BIN)/$(PYTEST) -m slow $(ARGS)

# Every dependency at the lowest version that pyproject.toml admits.
test-lowest: build/lowest/.test
	build/lowest/bin/$(PYTEST) $(ARGS)

# Every dependency at its newest version, installed afresh so that new releases are seen.
test-newest:
	$(PYTHON) -m venv --clear build/newest
	build/newest/bin/python -m pip install --quiet $(PIP_FLAGS) --editable '.[offline,cluster,test]'
	build/newest/bin/$(PYTEST) $(ARGS)

# mypy and import-linter cannot follow the package-dir mapping, so they read a copy laid out as installed.
lint: $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	rm -rf build/typed && mkdir -p build/typed
	cp -R bench build/typed/robustz && cp -R configs datasets solvers build/typed/robustz
	$(BIN)/mypy build/typed/robustz benchmarks examples
	PYTHONPATH=build/typed $(BIN)/lint-imports --no-cache

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --fresh-env --conf-dir docs . build/site

# The cache of downloads has the files under the names that ROBUSTZ_DATA needs.
data: install
	rm -rf build/downloads
	ROBUSTZ_DATA= ROBUSTZ_CACHE=build/downloads $(BIN)/python -W error::UserWarning -c \
		'import robustz; [robustz.load_dataset(name) for name in ("concrete", "bike", "bike-hourly", "eshop")]'
	rm -rf build/data && mv build/downloads build/data

# Fills the cache of compiled code, which each test process would otherwise do for itself.
compile: install
	$(BIN)/python -c 'import robustz; robustz.solve(robustz.load_dataset("synthetic"), 2)'

check-wheel:
	bash .ci/check-wheel $(PYTHON)

check-r: install
	bash .ci/check-r "$(abspath $(BIN)/robustz)"

benchmark: $(VENV)/.benchmark
	$(BIN)/python -m benchmarks $(ARGS)

install: $(VENV)/.installed

clean:
	rm -rf $(VENV) build dist *.egg-info

$(VENV)/pyvenv.cfg:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "robustz needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.installed: pyproject.toml constraints.txt | $(VENV)/pyvenv.cfg
	@echo "Installing robustz and its dependencies into $(VENV)"
	@$(INSTALL) --editable '.[offline]'
	touch $@

$(VENV)/.benchmark: $(VENV)/.installed
	$(INSTALL) --editable '.[offline,benchmark]'
	touch $@

$(VENV)/.docs: $(VENV)/.installed
	$(INSTALL) --editable '.[offline,docs]'
	touch $@

$(VENV)/.test: $(VENV)/.installed
	$(INSTALL) --editable '.[offline,cluster,test]'
	touch $@

build/lowest/.test: pyproject.toml
	$(PYTHON) -m venv --clear build/lowest
	$(PYTHON) .ci/lowest_versions.py > build/lowest/constraints.txt
	build/lowest/bin/python -m pip install --quiet --constraint build/lowest/constraints.txt --editable '.[offline,cluster,test]'
	touch $@

$(VENV)/.lint: pyproject.toml constraints.txt | $(VENV)/pyvenv.cfg
	$(INSTALL) --editable '.[offline,cluster,test,lint]'
	touch $(VENV)/.installed $(VENV)/.test $@
