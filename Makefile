PYTHON ?= python3
CORES ?= all
# More for Snakemake, such as: make study ARGS="--config replications=10"
ARGS ?=

export PATH := $(CURDIR)/.venv/bin:$(PATH)
READY := .venv/.ready
# requirements.lock pins every tool, but only what is asked for is installed.
INSTALL := .venv/bin/python -m pip install --quiet --no-compile --constraint requirements.lock

.PHONY: study install test lint docs regression freeze lock
.PHONY: release-check wheel-check pythons-check lowest-check newest-check slurm-check kill-check history-check

study: $(READY)
	@.venv/bin/rmbc run --cores $(CORES) $(ARGS)

install: $(READY)

test: .venv/.with-test
	.venv/bin/python -m pytest -n 2 --dist worksteal $(ARGS)

release-check: .venv/.with-test
	.venv/bin/python -m pytest -m 'release or slow'

lint: .venv/.with-lint
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

docs: .venv/.with-docs
	.venv/bin/mkdocs build

regression: $(READY)
	@.venv/bin/rmbc run regression --cores $(CORES) $(ARGS)

freeze: $(READY)
	CORES=$(CORES) scripts/freeze_all.sh

wheel-check: $(READY)
	scripts/wheel_check.sh

pythons-check:
	scripts/pythons_check.sh $(ARGS)

lowest-check: $(READY)
	scripts/lowest_check.sh

newest-check: $(READY)
	scripts/newest_check.sh $(ARGS)

slurm-check: .venv/.with-slurm
	scripts/slurm_check.sh

kill-check: $(READY)
	.venv/bin/python scripts/history_check.py --events kill --histories 20 $(ARGS)

history-check: $(READY)
	.venv/bin/python scripts/history_check.py $(ARGS)

$(READY): requirements.lock pyproject.toml
	@$(if $(ANY_PLATFORM),true,$(PYTHON) scripts/platform_check.py)
	$(PYTHON) -m venv .venv
	$(INSTALL) --editable .
	scripts/byte_compile.sh .venv
	touch $@

# Adds one of the extras in pyproject.toml.
.venv/.with-%: $(READY)
	$(INSTALL) --editable '.[$*]'
	scripts/byte_compile.sh .venv
	touch $@

# Pin the newest versions that pyproject.toml allows. Run it with the oldest Python supported, 3.11.0,
# and bring scripts/platform_check.py into line with the wheels that those versions have.
lock:
	$(PYTHON) -m venv --clear .venv
	.venv/bin/python -m pip install --quiet --editable '.[dev,slurm]'
	.venv/bin/python -m pip list --format freeze --exclude-editable --exclude pip --exclude setuptools > requirements.lock
