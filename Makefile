# Each target sets up what it needs. For another Python: make test PYTHON=python3.13 VENV=.venv313
PYTHON ?= python3
VENV ?= .venv
RUN = $(VENV)/bin/python
PYTEST = $(RUN) -m pytest -q -n auto --maxprocesses 4 --dist worksteal
NODE_BIN = $(abspath $(VENV))/web/node_modules/.bin

.PHONY: demo test test-processes test-browser browser fuzz lint lint-web bench notebooks

demo: $(VENV)/has-base
	$(RUN) -m jaxpareto

test: $(VENV)/has-test
	$(PYTEST) -m "not processes"

# The notebooks, the manual's examples, installs, a terminal and a cluster.
test-processes: $(VENV)/has-test
	$(PYTEST) -m processes

# The explorer in Chromium, and as a widget in JupyterLab.
test-browser: browser $(VENV)/has-test
	$(RUN) -m pytest -q tests/browser

# For a browser that is not on PATH: make test-browser CHROMIUM=/path/to/chrome
browser: $(VENV)/has-browser
	$(RUN) tests/browser/chromium.py

# Random convex problems against CVXPY: make fuzz SECONDS=600 JOBS=2, or SEED=1 STRUCTURES=300
fuzz: $(VENV)/has-test
	$(RUN) -m tests.generated $(if $(SEED),--seed $(SEED)) $(if $(JOBS),--jobs $(JOBS)) \
		$(if $(SECONDS),--seconds $(SECONDS)) $(if $(STRUCTURES),--structures $(STRUCTURES)) \
		$(if $(INSTANCES),--instances $(INSTANCES))

lint: $(VENV)/has-test
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

# The explorer's script. This needs Node.js.
lint-web: $(VENV)/web/has-tools
	cd jaxpareto/_result/explorer/web && $(NODE_BIN)/biome ci --error-on-warnings && $(NODE_BIN)/tsc

# For some only: make bench ONLY="portfolio evolution"
bench: $(VENV)/has-bench
	$(RUN) -m benchmarks $(ONLY)

notebooks: $(VENV)/has-test
	TQDM_DISABLE=1 PATH="$(abspath $(VENV))/bin:$$PATH" jupyter-execute --inplace notebooks/*.ipynb

$(VENV)/web/has-tools: Makefile
	npm install --prefix $(@D) --no-package-lock --no-audit --no-fund \
		@biomejs/biome@2.6.11 typescript@7.1.2
	touch $@

$(VENV)/has-%: pyproject.toml
	test -x $(RUN) || $(PYTHON) -m venv $(VENV)
	$(RUN) -m pip install --quiet --editable ".$(if $(filter base,$*),,[$*])"
	touch $@
