PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# pip can take many minutes to find a boto3 that suits both moto and s3fs.
INSTALL := $(BIN)/uv pip install --quiet --python $(BIN)/python
# The mount is for Linux alone.
MYPY_FOR := $(BIN)/mypy --exclude hackey_mount --platform=
# Tests wait for servers and disks a third of the time, so two cores can keep three workers busy.
WORKERS ?= $(shell $(PYTHON) -c "import os; print(min(os.cpu_count() + 1, 4))")
# uv compiles nothing ahead, so without this every process would compile all that it imports.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint benchmark windows

demo: $(VENV)/core.installed
	$(BIN)/python examples/story.py

test: $(VENV)/test.installed
	$(BIN)/python -m pytest -n $(WORKERS) --dist worksteal

lint: $(VENV)/test.installed $(VENV)/lint.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(MYPY_FOR)win32 --cache-dir .mypy_cache/win32
	$(MYPY_FOR)darwin --cache-dir .mypy_cache/darwin
	$(BIN)/lint-imports --no-cache --no-logo

benchmark: $(VENV)/benchmark.installed
	$(BIN)/python -m benchmarks

# Under Wine. For only some tests: make windows TESTS="tests/windows -k large"
windows: $(VENV)/test.installed
	VENV=$(VENV) tests/windows/wine $(TESTS)

$(BIN)/uv:
	$(PYTHON) -m venv $(VENV)
	$(BIN)/python -m pip install --quiet --disable-pip-version-check uv

$(VENV)/core.installed: pyproject.toml | $(BIN)/uv
	$(INSTALL) --editable .
	touch $@

$(VENV)/%.installed: pyproject.toml | $(BIN)/uv
	$(INSTALL) --editable ".[$*]"
	touch $@
