# Each target sets up what it needs. For another Python: make test PYTHON=python3.13 VENV=.venv313
PYTHON ?= python3
VENV ?= .venv
RUN = $(VENV)/bin/python
PYTEST = $(RUN) -m pytest -q -n auto --maxprocesses 4 --dist worksteal

.PHONY: demo test test-processes fuzz lint bench notebooks

demo: $(VENV)/has-base
	$(RUN) -m jaxpareto

test: $(VENV)/has-test
	$(PYTEST) -m "not processes"

# The notebooks, the manual's examples, installs, a terminal and a cluster.
test-processes: $(VENV)/has-test
	$(PYTEST) -m processes

# Random convex problems against CVXPY: make fuzz SECONDS=600 JOBS=2, or SEED=1 STRUCTURES=300
fuzz: $(VENV)/has-test
	$(RUN) -m tests.generated $(if $(SEED),--seed $(SEED)) $(if $(JOBS),--jobs $(JOBS)) \
		$(if $(SECONDS),--seconds $(SECONDS)) $(if $(STRUCTURES),--structures $(STRUCTURES)) \
		$(if $(INSTANCES),--instances $(INSTANCES))

lint: $(VENV)/has-test
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy

# For some only: make bench ONLY="portfolio evolution"
bench: $(VENV)/has-bench
	$(RUN) -m benchmarks $(ONLY)

notebooks: $(VENV)/has-test
	TQDM_DISABLE=1 PATH="$(abspath $(VENV))/bin:$$PATH" jupyter-execute --inplace notebooks/*.ipynb

$(VENV)/has-%: pyproject.toml
	test -x $(RUN) || $(PYTHON) -m venv $(VENV)
	$(RUN) -m pip install --quiet --editable ".$(if $(filter base,$*),,[$*])"
	touch $@
