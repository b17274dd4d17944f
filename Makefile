PYTHON ?= python3
TORCH ?= 2.13.0
VENV ?= .venv
OUT ?= runs/demo-$(shell date +%Y%m%d-%H%M%S)
OLDEST ?= .venv-oldest
CORE := $(addprefix tests/,test_layer.py test_decisions.py autograd call canon compat recipes/io)

BIN := $(VENV)/bin
INSTALLED := $(VENV)/installed-torch-$(TORCH)

.PHONY: demo test test-oldest bench docs pictures

demo: $(INSTALLED)
	$(BIN)/optlayers train ecg --out $(OUT)

test: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	OMP_NUM_THREADS=1 $(BIN)/pytest -q -n 2

# Every dependency at its floor in pyproject.toml. Older torch compiles only part of a layer, so
# the tests of torch.compile are left out, with those that need its newer hooks for a mock device.
# One more needs a later SciPy, as CVXPY's rule for a stack of matrices does.
test-oldest:
	$(PYTHON) -m venv $(OLDEST)
	sed -n '/^dependencies/,/^cuda/p' pyproject.toml \
		| sed -nE 's/^ +"([a-z0-9-]+)(\[.*\])?>=([0-9.]+).*/\1==\3/p' > $(OLDEST)/floors.txt
	$(OLDEST)/bin/pip install --quiet -c $(OLDEST)/floors.txt -e ".[recipes]" pytest hypothesis openpyxl
	OMP_NUM_THREADS=1 $(OLDEST)/bin/pytest -q $(CORE) --ignore tests/call/test_devices.py \
		-k "not one_graph and not compile and not any_count_of_largest"

bench: $(INSTALLED)
	$(BIN)/pip install --quiet moreau proxsuite
	$(BIN)/pip install --quiet --no-deps qpth  # it asks for an old NumPy, and does not need it
	$(BIN)/python -m benchmarks.compare --plot runs/performance.png

# The theme and the gallery each print a notice about MkDocs itself. Neither concerns the manual.
docs: $(INSTALLED)
	NO_MKDOCS_2_WARNING=1 PYTHONWARNINGS=ignore:warning_filter $(BIN)/mkdocs build --strict

pictures: $(INSTALLED)
	cd docs/pictures && for script in ../examples/*.py; do $(abspath $(BIN))/python $$script || exit; done

$(INSTALLED): pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet torch==$(TORCH)
	$(BIN)/pip install --quiet --editable ".[recipes,dev]"
	$(BIN)/pip install --quiet --no-deps qpth==0.0.18  # to compare with; it asks for NumPy 1
	touch $@
