PYTHON ?= python3
NEWEST_PYTHON ?= $(BIN)/python
ENDS ?= lowest-direct highest
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --no-compile --constraint constraints.txt --editable

# Python compiles a module when it is first imported. It must keep the result, or every
# process that a test starts would compile JAX, SciPy and scikit-learn again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-system test-all lint docs pictures versions experiments wheel

demo: .venv/.plain
	$(BIN)/jaxclar demo

# Compiling makes and frees much memory. With these, glibc keeps it and does not ask Linux again.
test: export MALLOC_TRIM_THRESHOLD_ = 2000000000
test: export MALLOC_MMAP_THRESHOLD_ = 33554432
test: export MALLOC_TOP_PAD_ = 67108864
test: .venv/.dev
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m 'not slow and not system'

test-system: .venv/.dev
	$(BIN)/python -m pytest -q -n 2 --dist loadfile -m 'system and not slow'

test-all: .venv/.dev
	$(BIN)/python -m pytest -q -n 2 --dist loadfile

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: .venv/.docs
	rm -rf site
	$(BIN)/sphinx-build -q -W -c docs -d build/doctrees -E . site

# Each picture of the manual is drawn by the code that stands beside it.
pictures: .venv/.dev
	cd docs/pictures && ../../$(BIN)/python -m doctest ../tutorial.md ../research.md
	set -e; cd docs/pictures; for name in digits text gaps motion denoising background sequence sweep surrogate; do \
		../../$(BIN)/python ../../examples/$$name.py > $$name.txt; done; rm -r sweep-results

# The tests on the oldest dependencies that pyproject.toml allows, and then on the newest.
# The newest JAX needs a recent Python: make versions NEWEST_PYTHON=/path/to/python3.13
versions: .venv/.dev
	$(BIN)/python -m pip install --quiet uv
	set -e; for end in $(ENDS); do \
		python=$$([ $$end = highest ] && echo $(NEWEST_PYTHON) || echo $(BIN)/python); \
		$(BIN)/uv venv --quiet --clear --python $$python .venv-$$end; \
		$(BIN)/uv pip install --quiet --python .venv-$$end --resolution $$end --editable '.[dev]'; \
		.venv-$$end/bin/python -c 'import jax, numpy; print(jax.__version__, numpy.__version__)'; \
		.venv-$$end/bin/python -m pytest -q -n 2 --dist loadfile; \
	done

experiments: .venv/.dev
	$(BIN)/python -m experiments all

wheel: .venv/pyvenv.cfg
	$(BIN)/python -m pip wheel --quiet --no-deps --wheel-dir dist .

.venv/pyvenv.cfg:
	$(PYTHON) -m venv .venv

.venv/.plain: .venv/pyvenv.cfg pyproject.toml constraints.txt
	$(INSTALL) .
	@touch $@

.venv/.docs: .venv/pyvenv.cfg pyproject.toml constraints.txt
	$(INSTALL) '.[docs]'
	@touch $@

.venv/.dev: .venv/pyvenv.cfg pyproject.toml constraints.txt
	$(INSTALL) '.[dev]'
	@touch $@
