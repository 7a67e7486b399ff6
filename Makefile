PYTHON ?= python3
BIN := .venv/bin
SMOKE := tests/files tests/cli tests/dashboard $(addprefix tests/services/test_,sources.py keys.py)
QUICK := test_architecture.py client released pade files estimate/search estimate/dense \
	$(addprefix stream/test_,tracker.py linking.py background.py) $(addprefix events/test_,bursts.py shifts.py)

# Python compiles the few modules that are imported, which is far quicker than pip compiling all.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: reference site demo test test-quick test-long coverage lint lowest benchmark wheel clean

demo: .venv/core
	$(BIN)/poletrack demo

# The kernels compile while the test tools install. Many tests wait for a service: hence four workers.
test: .venv/core
	$(BIN)/python -c "from poletrack import stream; stream.compile_kernels({'ambient', 'lookahead'})" & $(MAKE) .venv/test && wait
	$(BIN)/pytest -n 4 --dist loadfile --no-loadscope-reorder -m 'not long' $(ARGS)

test-quick: .venv/test
	$(BIN)/pytest -n 2 --dist loadfile $(addprefix tests/,$(QUICK))

# This measures the Python code, also in the services' processes. It cannot see inside a kernel.
coverage: .venv/test
	$(BIN)/coverage erase
	$(BIN)/coverage run -m pytest -n 4 --dist loadfile --no-loadscope-reorder -m 'not long'
	$(BIN)/coverage combine --quiet
	$(BIN)/coverage report

test-long: .venv/test
	$(BIN)/pytest -n 3 -m long

lint: .venv/test .venv/lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

reference: .venv/core
	$(BIN)/python docs/generate.py

# A link to a missing page, heading or file is a warning, and -W makes that an error.
site: .venv/docs
	$(BIN)/sphinx-build -q -W --keep-going -E -d build/doctrees docs site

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

# The wheel carries the kernels, compiled for any x86-64 processor that has AVX2.
wheel: .venv/core
	rm -rf build && mkdir build && cp -r pipeline services pyproject.toml README.md build
	if [ "$$(uname -m)" = x86_64 ]; then NUMBA_CPU_NAME=x86-64-v3 NUMBA_CPU_FEATURES= \
		NUMBA_CACHE_DIR=build/pipeline/poletrack/_numba/compiled $(BIN)/python -m poletrack._precompile; fi
	$(BIN)/pip wheel --quiet --no-deps --wheel-dir dist ./build

clean:
	rm -rf build dist site .venv .venv-lowest .mypy_cache .pytest_cache .ruff_cache .hypothesis .coverage*

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/core: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable .
	touch $@

# One stamp for each extra of pyproject.toml.
.venv/%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable '.[$*]'
	touch $@
