PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check --no-compile
# uv is far faster, but does not read pip's settings. So pip installs where those replace the index, or uv fails.
install = { ! $(BIN)/python -m pip config list | grep -Eq '\.(index-url|no-index)=' && $(PIP) uv && \
	$(BIN)/python -m uv pip install --quiet --python $(BIN)/python --editable $(1); } || $(PIP) --editable $(1)
# The installers would compile the packages' own tests too. As with them, a file that fails is no error.
COMPILE := $(BIN)/python -W ignore -m compileall -qq -j 0 -x '/tests/' $(VENV)/lib || true
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
CORES ?= $(shell getconf _NPROCESSORS_ONLN)
# Simulations run side by side, the longest first. Timings then run one at a time.
SIMULATIONS := features learning live_errors coverage adaptive robust adaptive_errors search \
	accuracy alarms carryover late_answers metrics robust_errors streams cures monitor \
	robust_guardrails ordinary_alarms assigned stream_faults sepsis
TIMINGS := speed scale unused_columns carryover_speed stream_speed metrics_speed features_speed \
	learning_speed robust_timing search_speed adaptive_uses paper_mode service service_strain live
BENCHMARKS := $(SIMULATIONS) $(TIMINGS)

.PHONY: demo test lint docs bench bench-quick clean

demo: $(VENV)/.base
	@$(BIN)/perp-ope demo

# Many tests start a process, and each would otherwise compile the source where Python may not cache it.
test: $(VENV)/.test
	@$(BIN)/python -m compileall -q perp_ope service
	$(ONE_THREAD) $(BIN)/pytest -q -n auto --dist worksteal

lint: $(VENV)/.test $(VENV)/.lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

docs: $(VENV)/.docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

bench-quick: SIZE := --quick
bench bench-quick: $(VENV)/.test $(VENV)/.bench
	printf '%s\n' $(filter-out $(TIMINGS),$(BENCHMARKS)) | \
		$(ONE_THREAD) xargs -t -P $(CORES) -I NAME $(BIN)/python -m benchmarks.NAME $(SIZE)
	printf '%s\n' $(filter $(TIMINGS),$(BENCHMARKS)) | \
		xargs -t -I NAME $(BIN)/python -m benchmarks.NAME $(SIZE)
	$(if $(SIZE),,$(BIN)/python -m benchmarks.screenshot)

clean:
	rm -rf $(VENV)

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "perp-ope needs Python 3.11 or later: make PYTHON=python3.11 ...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	@echo "Installing into $(VENV)"
	@$(call install,.)
	@$(COMPILE)
	@touch $@

# One stamp for each extra, so that `make .venv/.spark` adds Spark to the environment.
$(VENV)/.test $(VENV)/.lint $(VENV)/.docs $(VENV)/.bench $(VENV)/.spark: $(VENV)/.%: pyproject.toml | $(BIN)/python
	@echo "Installing the $* extra into $(VENV)"
	@$(call install,'.[$*]')
	@$(COMPILE)
	@touch $@ $(VENV)/.base
