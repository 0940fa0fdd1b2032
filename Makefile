# Prints nothing and succeeds if this Python can run WTYD. Otherwise it says why in one line.
SUITABLE := -c 'import platform, sys; \
	version = platform.python_version(); \
	(3, 11) <= sys.version_info[:2] <= (3, 13) or sys.exit("WTYD needs Python 3.11, 3.12 or 3.13, and this is " + version + ". Install one, then run: make run PYTHON=python3.12"); \
	(platform.system(), platform.machine()) != ("Darwin", "x86_64") or sys.exit("WTYD needs PyTorch 2.6 or later, which has no build for Intel Macs. Use an arm64 Python on Apple silicon, or Linux in a container.")'

# By default, the first Python on the PATH that is suitable.
ifeq ($(origin PYTHON),undefined)
PYTHON = $(shell for each in python3 python3.13 python3.12 python3.11 python; do \
	$$each $(SUITABLE) 2>/dev/null && { echo $$each; exit; }; done; echo python3)
else
CHOSEN := yes
endif

BIN := $(if $(filter Windows_NT,$(OS)),.venv/Scripts,.venv/bin)
TESTED_TORCH := torch==2.13.0

.PHONY: run test lint install

run: install
	$(BIN)/python train.py

# Tests that need PostgreSQL or Java are skipped without them, and say so.
HAS_JAVA := $(if $(filter test,$(MAKECMDGOALS)),$(shell java -version >/dev/null 2>&1 && echo yes))
test: install .venv/extra-sql $(if $(HAS_JAVA),.venv/extra-spark)
	$(BIN)/python -m pytest --numprocesses=auto --maxprocesses=4 --dist=loadfile -rfEs

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

install: .venv/installed

# A .venv is made anew if its Python is unsuitable or gone, or if it was left unfinished by another one than PYTHON.
.venv/installed: pyproject.toml $(if $(wildcard $(BIN)/python $(BIN)/python.exe),,no-python)
	@if ! $(BIN)/python $(SUITABLE) 2>/dev/null || ! $(BIN)/python -m pip --version >/dev/null 2>&1 \
		|| { [ -n "$(CHOSEN)" ] && [ ! -f $@ ] && [ "$$($(BIN)/python -V)" != "$$($(PYTHON) -V 2>&1)" ]; }; then \
		$(PYTHON) -V >/dev/null 2>&1 || { echo "WTYD needs Python 3.11, 3.12 or 3.13, and there is no $(PYTHON). Install one, then run: make run PYTHON=python3.12" >&2; exit 1; }; \
		$(PYTHON) $(SUITABLE) || exit 1; \
		$(PYTHON) -m venv --clear .venv >/dev/null || { echo "$(PYTHON) cannot make .venv. On Debian or Ubuntu, run: sudo apt install python3-venv" >&2; exit 1; }; \
	fi
	@$(BIN)/python -m pip install --quiet $(TESTED_TORCH) || echo "Cannot install $(TESTED_TORCH) here, so pip will look for another version."
	$(BIN)/python -m pip install --quiet --editable '.[dev]'
	@$(BIN)/python -m compileall -q wtyd # as an ordinary install would
	@touch $@

.venv/extra-%: .venv/installed
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	@touch $@

.PHONY: no-python
