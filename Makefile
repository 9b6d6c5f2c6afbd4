PYTHON ?= python3
BIN := .venv/bin
INSTALLED := .venv/.installed

# Libraries are byte-compiled as they are first imported, which is quicker than compiling them all.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint install

demo: install
	$(BIN)/python examples/demo.py

test: install
	$(BIN)/python -m pytest --numprocesses=auto --maxprocesses=4 --dist=worksteal $(ARGS)

lint: $(INSTALLED)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	.ci/typecheck

# Compiles the kernels once, so that no later process has to.
install: $(INSTALLED)
	$(BIN)/python -c "from verified_rl.bounds.warm_up import warm_up; warm_up()"
	$(BIN)/python -c "import sb3_contrib, torch._dynamo, verified_rl.api, verified_rl.report.page"

$(INSTALLED): pyproject.toml requirements.txt | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --no-deps --requirement requirements.txt
	$(BIN)/pip install --quiet --no-compile --no-build-isolation --constraint requirements.txt --editable ".[all,dev]"
	touch $@

$(BIN)/pip:
	@$(PYTHON) -c "import sys; sys.version_info >= (3, 11) or sys.exit('Python 3.11 or later is needed: make PYTHON=python3.11')"
	$(PYTHON) -m venv .venv
