PYTHON ?= python3
TORCH ?= 2.13.0
VENV ?= .venv
OUT ?= runs/demo-$(shell date +%Y%m%d-%H%M%S)

BIN := $(VENV)/bin
INSTALLED := $(VENV)/installed-torch-$(TORCH)

.PHONY: demo test bench docs

demo: $(INSTALLED)
	$(BIN)/optlayers train ecg --out $(OUT)

test: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2

bench: $(INSTALLED)
	$(BIN)/pip install --quiet moreau proxsuite
	$(BIN)/pip install --quiet --no-deps qpth  # it asks for an old NumPy, and does not need it
	$(BIN)/python -m benchmarks.compare --plot runs/performance.png

docs: $(INSTALLED)
	$(BIN)/mkdocs build --strict

$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet torch==$(TORCH)
	$(BIN)/pip install --quiet --editable ".[recipes,dev]"
	$(BIN)/pip install --quiet --no-deps qpth==0.0.18  # to compare with; it asks for NumPy 1
	touch $@
