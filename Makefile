# Each target makes its own virtual environment. Choose the interpreter with PYTHON=python3.13.
PYTHON ?= python3

.PHONY: demo test test-full lint bench notebooks

demo: .venv-demo/ready
	.venv-demo/bin/python -m jaxbap

test: .venv-test/ready
	.venv-test/bin/python -m pytest -q -n 2 $(ARGS)

test-full:
	$(MAKE) test ARGS=--full

lint: .venv-test/ready
	.venv-test/bin/ruff check .
	.venv-test/bin/ruff format --check .
	.venv-test/bin/mypy

# Πnet's declared dependencies weigh gigabytes, and the benchmark needs none of them.
bench: .venv-bench/ready
	.venv-bench/bin/pip install -q --no-deps pinet-hcnn
	.venv-bench/bin/python -m benchmarks $(ARGS)

notebooks: .venv-notebooks/ready
	.venv-notebooks/bin/jupyter lab notebooks

EXTRAS_test = [test,lint]
EXTRAS_bench = [bench]
EXTRAS_notebooks = [notebooks]

.venv-%/ready: pyproject.toml
	$(PYTHON) -m venv .venv-$*
	.venv-$*/bin/pip install -q --no-compile -e ".$(EXTRAS_$*)"
	touch $@
