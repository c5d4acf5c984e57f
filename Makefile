RANKS ?= 2
JOB ?= jobs/quickstart.toml
TEST_RANKS ?= 1 2 3 4
VENV ?= .venv
ACTIVATE = . $(VENV)/bin/activate &&

.PHONY: run test lint bench setup clean

run: setup
	$(ACTIVATE) mpirun -n $(RANKS) python -m distrec.run $(JOB)

test: setup
	$(ACTIVATE) for n in $(TEST_RANKS); do mpirun -n $$n python -m pytest -q $(PYTEST_FLAGS) -m mpi --with-mpi || exit; done
	$(ACTIVATE) python -m pytest -q $(PYTEST_FLAGS) -m "not mpi"

lint: setup
	$(ACTIVATE) ruff check . && ruff format --check . && mypy

bench: setup
	$(ACTIVATE) python -m benchmarks

setup: $(VENV)/distrec-installed

$(VENV)/petsc-installed:
	scripts/make-venv.sh $(VENV)
	touch $@

$(VENV)/distrec-installed: $(VENV)/petsc-installed pyproject.toml setup.py $(wildcard distrec/lattice/stencil/*)
	$(VENV)/bin/python -m pip install --disable-pip-version-check --quiet -c $(VENV)/constraints.txt -e '.[dev]'
	touch $@

clean:
	rm -rf $(VENV) build distrec.egg-info distrec/lattice/*.so
