RANKS ?= 2
JOB ?= jobs/quickstart.toml
TEST_RANKS ?= 2 3 4
VENV ?= .venv
ACTIVATE = . $(VENV)/bin/activate &&

.PHONY: run test test-clang sweep lint bench setup clean

run: setup
	$(ACTIVATE) mpirun -n $(RANKS) python -m distrec.run $(JOB)

# All tests on one process, spread over the cores, and then the MPI tests on several ranks.
test: setup
	$(ACTIVATE) OMP_NUM_THREADS=1 python -m pytest -q $(PYTEST_FLAGS) --with-mpi -n auto --maxprocesses 8 --dist worksteal
	$(ACTIVATE) for n in $(TEST_RANKS); do mpirun -n $$n python -m pytest -q $(PYTEST_FLAGS) -m mpi --with-mpi || exit; done

# The stencil's tests, on a copy of the package that clang compiles.
test-clang: setup
	rm -rf build/clang && mkdir -p build/clang && cp -R distrec tests jobs setup.py pyproject.toml README.md build/clang
	$(ACTIVATE) cd build/clang && rm distrec/lattice/*/*.so && CC=clang python setup.py --quiet build_ext --inplace
	$(ACTIVATE) cd build/clang && CC=clang python -m pytest -q -m "not mpi" tests/lattice/test_wilson.py tests/lattice/test_su3.py tests/lattice/test_smearing.py
	$(ACTIVATE) cd build/clang && CC=clang mpirun -n 2 python -m pytest -q -m mpi --with-mpi tests/lattice/test_wilson.py

# 10,000 seeded problems against independent answers.
sweep: setup
	$(ACTIVATE) python tests/sweep.py

lint: setup
	$(ACTIVATE) ruff check . && ruff format --check . && mypy

bench: setup
	$(ACTIVATE) python -m benchmarks

setup: $(VENV)/distrec-installed

$(VENV)/petsc-installed:
	scripts/make-venv.sh $(VENV)
	touch $@

$(VENV)/distrec-installed: $(VENV)/petsc-installed pyproject.toml setup.py $(wildcard distrec/lattice/*/*.c distrec/lattice/dirac/stencil/*)
	$(VENV)/bin/python -m pip install --disable-pip-version-check --quiet -c $(VENV)/constraints.txt -e '.[dev]'
	touch $@

clean:
	rm -rf $(VENV) build distrec.egg-info distrec/lattice/*/*.so
