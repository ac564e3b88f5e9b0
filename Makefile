PYTHON ?= python3
BIN := $(CURDIR)/.venv/bin

.PHONY: demo test lint bench clean

demo: .venv/.installed
	PATH="$(BIN):$$PATH" sh calibration/two_seller_basket.sh out

test: .venv/.tested
	"$(BIN)/python" -m pytest -q -n 2 --dist worksteal $(ARGS)

lint: .venv/.tested
	"$(BIN)/ruff" check .
	"$(BIN)/mypy"

bench: .venv-bench/.installed
	@.venv-bench/bin/python -m benchmarks $(ARGS)

.venv/.installed: pyproject.toml
	$(PYTHON) -m venv .venv
	.venv/bin/python -m pip install -q -e .
	@touch $@

.venv/.tested: .venv/.installed
	.venv/bin/python -m pip install -q -e '.[test,lint]'
	@touch $@

# FinancePy is GPL and pins NumPy, so the benchmarks have an environment of their own.
.venv-bench/.installed: pyproject.toml benchmarks/requirements.txt
	@$(PYTHON) -m venv .venv-bench >&2
	@.venv-bench/bin/python -m pip install -q -r benchmarks/requirements.txt -e . >&2
	@touch $@

clean:
	rm -rf .venv .venv-bench out build dist *.egg-info
