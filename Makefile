PYTHON ?= python3
VENV ?= .venv
HASTE ?= --hasty
RUN = $(VENV)/bin/python -m

# The tests run in many processes, which need no threads of their own and can share bytecode.
test sweeps: export OPENBLAS_NUM_THREADS = 1
test sweeps: export PYTHONDONTWRITEBYTECODE =

.PHONY: demo test sweeps lint bench

demo: $(VENV)/fast.installed
	$(RUN) kalfold

test: $(VENV)/dev.installed build/runtimes.installed
	$(RUN) pytest -q -n auto --dist loadfile $(HASTE) -m "not sweep"

sweeps: $(VENV)/dev.installed build/runtimes.installed
	$(RUN) pytest -q -n auto -m sweep

lint: $(VENV)/dev.installed
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy --strict kalfold

bench: $(VENV)/bench.installed
	$(RUN) benchmarks

$(VENV)/bin/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/%.installed: pyproject.toml | $(VENV)/bin/python
	$(RUN) pip install --quiet --editable '.[$*]'
	touch $@

# The tests of a runtime that cannot be had here, such as the one on Node.js, skip and say so.
build/runtimes.installed: scripts/runtimes.py | $(VENV)/dev.installed
	-$(RUN) scripts.runtimes && touch $@
