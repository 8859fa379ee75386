PYTHON ?= python3

# These would change the interpreter that runs the tests before tests/isolation.py can act.
unexport $(filter PYTHON%,$(.VARIABLES))

.PHONY: demo test quick lint bench clean

demo: .venv-demo/installed
	.venv-demo/bin/overlay demo

test: .venv/installed
	.venv/bin/pytest -n 4 --dist loadgroup

quick: .venv/installed
	.venv/bin/pytest -n 3 --dist loadgroup -m "not slow"

lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

bench: .venv-bench/installed
	.venv-bench/bin/python -m benchmarks.rivals

clean:
	rm -rf .venv .venv-demo .venv-bench

.venv/installed: EXTRAS = [test,lint]
.venv-bench/installed: EXTRAS = [bench]

%/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "overlay needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $*
	$*/bin/pip install --quiet --editable '.$(EXTRAS)'
	@touch $@
