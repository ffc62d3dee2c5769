PYTHON ?= python3
CORES ?= all
# More for Snakemake, such as: make study ARGS="--config replications=10"
ARGS ?=

export PATH := $(CURDIR)/.venv/bin:$(PATH)
READY := .venv/.ready

.PHONY: study test lint docs regression freeze lock
.PHONY: release-check wheel-check lowest-check newest-check slurm-check kill-check history-check

study: $(READY)
	@.venv/bin/rmbc run --cores $(CORES) $(ARGS)

test: $(READY)
	.venv/bin/python -m pytest -n 2 --dist worksteal $(ARGS)

release-check: $(READY)
	.venv/bin/python -m pytest -m release

lint: $(READY)
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

docs: $(READY)
	.venv/bin/mkdocs build

regression: $(READY)
	.venv/bin/snakemake --cores $(CORES) regression $(ARGS)

freeze: $(READY)
	CORES=$(CORES) scripts/freeze_all.sh

wheel-check: $(READY)
	scripts/wheel_check.sh

lowest-check: $(READY)
	scripts/lowest_check.sh

newest-check: $(READY)
	scripts/newest_check.sh $(ARGS)

slurm-check: $(READY)
	scripts/slurm_check.sh

kill-check: $(READY)
	.venv/bin/python scripts/kill_check.py $(ARGS)

history-check: $(READY)
	.venv/bin/python scripts/history_check.py $(ARGS)

$(READY): requirements.lock pyproject.toml
	@$(if $(ANY_PLATFORM),true,$(PYTHON) scripts/platform_check.py)
	$(PYTHON) -m venv .venv
	.venv/bin/python -m pip install --quiet --no-compile --requirement requirements.lock
	scripts/byte_compile.sh .venv
	.venv/bin/python -m pip install --quiet --no-deps --no-build-isolation --editable .
	touch $@

# Pin the newest versions that pyproject.toml allows. Run it with the oldest Python supported, and
# bring scripts/platform_check.py into line with the wheels that those versions have.
lock:
	$(PYTHON) -m venv --clear .venv
	.venv/bin/python -m pip install --quiet --editable '.[dev,slurm]'
	.venv/bin/python -m pip list --format freeze --exclude-editable --exclude pip > requirements.lock
