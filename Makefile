# Every target first sets up .venv from the pinned requirements. See docs/running.md.

# make reproduce SCALE=full ONLY=table_05 PARAMS="seed=1 omega=0.5" WORKERS=4 FORCE=1
SCALE =
ONLY =
PARAMS =
# make reproduce ONLY=table_05 SWEEP="omega=[0.1,0.5,1] b=[0.04,0.1]"
SWEEP =
WORKERS =
SCHEDULER =
FORCE =
# Further options for the command behind a target, such as ARGS=--dry-run or ARGS=--port=8000.
ARGS =
# The Python that makes .venv. Naming another than the one that made it makes a new .venv.
PYTHON = python3
# TORCH=cpu for PyTorch's build without CUDA.
TORCH =

SETTINGS = SCALE ONLY PARAMS SWEEP WORKERS SCHEDULER FORCE ARGS PYTHON TORCH
GIVEN := $(foreach name,$(.VARIABLES),$(if $(findstring command line,$(origin $(name))),$(name)))
ifneq ($(filter-out $(SETTINGS),$(GIVEN)),)
$(error Unknown setting $(filter-out $(SETTINGS),$(GIVEN)). Valid settings: $(SETTINGS). \
	A notebook's parameters go in PARAMS="name=value")
endif

BIN = .venv/bin
READY = .venv/.ready
# $(call option,--name,value) is --name='value', or nothing for an empty value.
option = $(if $(2),$(1)='$(subst ','\'',$(2))')

.PHONY: other-python help setup reproduce bench lab teach site test lint

help:
	@echo "make reproduce   recompute the paper's tables and figures (SCALE=quick, full or literal)"
	@echo "make lab         open JupyterLab at the first notebook"
	@echo "make teach       serve the sliders and the site to a class"
	@echo "make site        build the static site in output/site"
	@echo "make bench       measure the speed against plain Pyro"
	@echo "make test        run the tests, and check every notebook's stored outputs"
	@echo "make lint        run ruff, mypy, deno on the scripts, and the check on the direction of imports"

setup: $(READY)

WRITABLE = test -w $(if $(wildcard .venv),.venv,.) || \
	{ echo "This folder is read-only, so .venv cannot be set up: work in a copy of it."; exit 1; }

# venv writes `activate` last, so an environment without it was interrupted, and holds nothing.
# One that conda made has none either, and is left alone.
MADE = $(if $(wildcard .venv/conda-meta),,$(BIN)/activate)

IDENTITY = -c 'import sys; print(sys.base_prefix, sys.version)' 2>&1
ifneq ($(filter PYTHON,$(GIVEN)),)
ifneq ($(shell $(PYTHON) $(IDENTITY)),$(shell $(BIN)/python $(IDENTITY)))
$(if $(MADE),,$(error .venv was made by conda, with another Python: delete it, or omit PYTHON))
$(BIN)/activate $(READY): other-python
endif
endif

$(BIN)/activate:
	@$(WRITABLE)
	@$(PYTHON) -c 'import sys; sys.exit(0 if sys.version_info >= (3, 11) else \
		"gboed needs Python 3.11 or later: name one, as in make PYTHON=python3.12")'
	@$(PYTHON) -c 'import ensurepip' 2>/dev/null || \
		{ echo "This Python cannot make .venv. On Debian or Ubuntu, install python3-venv."; exit 1; }
	@rm -f $@ $(READY)
	$(PYTHON) -m venv $(if $(and $(wildcard .venv/pyvenv.cfg),$(wildcard $(BIN))),--clear) .venv

# pip writes INSTALLER last, yet takes a package without it for whole. Make it forget those.
$(READY): requirements.txt pyproject.toml | $(MADE)
	@$(WRITABLE)
	@for each in .venv/lib/*/site-packages/*.dist-info; do \
		test -f "$$each/INSTALLER" || rm -rf "$$each"; done
ifeq ($(TORCH),cpu)
	$(BIN)/python -m pip install --no-deps --index-url https://download.pytorch.org/whl/cpu \
		"$$(grep '^torch==' requirements.txt)"
endif
	$(BIN)/python -m pip install --quiet --requirement requirements.txt
	$(BIN)/python -m pip install --quiet --no-deps --no-build-isolation --editable .
	@touch $@

reproduce: $(READY)
	@$(BIN)/gboed reproduce $(call option,--scale,$(SCALE)) $(call option,--only,$(ONLY)) \
		$(call option,--parameter,$(PARAMS)) $(call option,--workers,$(WORKERS)) \
		$(call option,--scheduler,$(SCHEDULER)) $(call option,--sweep,$(SWEEP)) \
		$(if $(filter-out 0 no false,$(FORCE)),--force) $(ARGS)

bench: $(READY)
	@$(BIN)/gboed bench $(call option,--scale,$(SCALE)) $(ARGS)

lab teach site: $(READY)
	@$(BIN)/gboed $@ $(ARGS)

test: $(READY)
	$(BIN)/python -m pytest --numprocesses $(or $(WORKERS),2) --dist loadfile \
		--nbval --nbval-current-env --nbval-sanitize-with tests/nbval.cfg \
		--nbval-cell-timeout 600 $(ARGS)

lint: $(READY)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache --no-logo
	cd gboed_core/explore/js && export DENO_NO_UPDATE_CHECK=1 && \
		for task in lint "fmt --check" check; do ../../../$(BIN)/deno $$task --quiet . || exit 1; done
