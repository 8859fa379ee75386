PYTHON ?= python3

# These would change the interpreter that runs the tests before tests/isolation.py can act.
unexport $(filter PYTHON%,$(.VARIABLES))

QUICK_TIER = bin/pytest -n 3 --dist loadgroup -m "not slow"

.PHONY: demo test test-cluster quick quick-lowest quick-newest lint bench clean

demo: .venv-demo/installed
	.venv-demo/bin/overlay demo

test: .venv/installed
	.venv/bin/pytest -n 4 --dist loadgroup

test-cluster: .venv/installed
	PYTHON=.venv/bin/python deploy/kubernetes/test-cluster.sh try \
		.venv/bin/pytest -n 3 --dist loadgroup tests/deploy/cluster

quick: .venv/installed
	.venv/$(QUICK_TIER)

quick-lowest: .venv-lowest/installed
	.venv-lowest/$(QUICK_TIER)

quick-newest: .venv-newest/installed
	.venv-newest/$(QUICK_TIER)

lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

bench: .venv-bench/installed
	.venv-bench/bin/python -m benchmarks.rivals

clean:
	rm -rf .venv .venv-demo .venv-bench .venv-lowest .venv-newest

.venv/installed: EXTRAS = [test,lint]
.venv-bench/installed: EXTRAS = [bench]

%/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "overlay needs Python 3.11 or later: try make PYTHON=python3.11")'
	$(PYTHON) -m venv $*
	$*/bin/pip install --quiet --editable '.$(EXTRAS)'
	@touch $@

# Every lower bound of pyproject.toml becomes a pin. Such old releases may have no wheels for a
# Python after 3.12.
.venv-lowest/installed: pyproject.toml
	$(PYTHON) -m venv --clear $(@D)
	grep -oE '"[A-Za-z0-9_.-]+>=[0-9.]+' $< | sed 's/"//; s/>=/==/' > $(@D)/pins.txt
	$(@D)/bin/pip install --quiet --constraint $(@D)/pins.txt --editable '.[test]'
	@touch $@

.venv-newest/installed: pyproject.toml
	rm -rf $(@D)
	micromamba create --quiet --yes --prefix ./$(@D) --override-channels --channel conda-forge python pip
	$(@D)/bin/python -m pip install --quiet --prefer-binary --editable '.[test]'
	@touch $@
