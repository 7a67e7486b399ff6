PYTHON ?= python3
BIN := .venv/bin
SMOKE := tests/files tests/cli tests/dashboard $(addprefix tests/services/test_,sources.py keys.py)

.PHONY: demo test test-long lint lowest benchmark clean

demo: .venv/core
	$(BIN)/poletrack demo

# The kernels compile while the test tools install. Many tests wait for a service: hence three workers.
test: .venv/core
	$(BIN)/python -m compileall -q pipeline services
	$(BIN)/python -c "from poletrack import stream; stream.compile_kernels()" & $(MAKE) .venv/test && wait
	$(BIN)/pytest -n 3 --dist loadfile --no-loadscope-reorder -m 'not long'

test-long: .venv/test
	$(BIN)/pytest -n 3 -m long

lint: .venv/test .venv/lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Each ">=" of pyproject.toml becomes "==". The test tools that state no version are the latest.
lowest:
	$(PYTHON) -m venv --clear .venv-lowest
	sed -n '/^dependencies/,/^test/p' pyproject.toml | grep -v '^benchmarks' \
		| grep -oE '[A-Za-z0-9_-]+(\[[a-z]+\])?>=[0-9.]+' | sed 's/>=/==/' > .venv-lowest/floors.txt
	.venv-lowest/bin/pip install --quiet -r .venv-lowest/floors.txt --editable '.[test]'
	.venv-lowest/bin/pytest -n 2 -W ignore::DeprecationWarning $(SMOKE)

# For example: make benchmark ARGS="accuracy --full"
benchmark: .venv/benchmarks
	$(BIN)/python -m benchmarks $(ARGS)

clean:
	rm -rf .venv .venv-lowest .mypy_cache .pytest_cache .ruff_cache .hypothesis

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/core: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	touch $@

# One stamp for each extra of pyproject.toml.
.venv/%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable '.[$*]'
	touch $@
