# Every target first sets up what it needs: see docs/install.md.

RANKS ?= 8
WORKERS ?= 2
MPI_TIMEOUT ?= 600
ARGS ?=
SELECT = -m 'not long'

# Any Python 3.8 or later can run the set-up, which then looks for the one to use.
BOOTSTRAP = $(shell for python in "$(PYTHON)" python3 python /usr/bin/python3; do \
	"$$python" -c 'import sys; sys.exit(sys.version_info < (3, 8))' 2>/dev/null \
	&& command -v "$$python" && break; done)
NO_PYTHON = No Python 3.8 or later was found. Install one (on Debian: sudo apt-get install python3)
WITH = "$(or $(BOOTSTRAP),$(error $(NO_PYTHON)))" .ci/environment.py

.PHONY: help demo test test-serial test-mpi test-long lint docs benchmark
.NOTPARALLEL:

help:
	@echo 'make demo       demos/demo_square.py on RANKS=$(RANKS) ranks, into ./results'
	@echo 'make test       the test suite, on 1 rank and then on 2'
	@echo 'make test-long  the long sweeps, likewise'
	@echo 'make lint       ruff and mypy'
	@echo 'make docs       the manual as a site, into build/docs'
	@echo 'make benchmark  benchmarks/run.py'

demo:
	@$(WITH) demo mpirun -n $(RANKS) python demos/demo_square.py --output results $(ARGS)

test: test-serial test-mpi

test-serial:
	@$(WITH) test python -m pytest tests -n $(WORKERS) --dist worksteal $(SELECT) $(ARGS)

# A rank that waits inside MPI never handles a signal, hence the time-out by thread.
test-mpi:
	@PYTHONPATH="$(CURDIR)/.ci$${PYTHONPATH:+:$$PYTHONPATH}" $(WITH) --timeout $(MPI_TIMEOUT) test \
		mpiexec -n 2 python -m pytest tests -p pytest_ranks -p no:cacheprovider \
		--timeout-method thread $(SELECT) $(ARGS)

test-long:
	@$(MAKE) --no-print-directory test SELECT='-m long --timeout 900' MPI_TIMEOUT=1900

lint:
	@$(WITH) lint python -m ruff check .
	@$(WITH) lint python -m ruff format --check .
	@$(WITH) lint python -m mypy

docs:
	@$(WITH) docs python -m sphinx -W -E -q -c docs/site . build/docs $(ARGS)

benchmark:
	@$(WITH) benchmark python benchmarks/run.py $(ARGS)
