PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
FUZZ_SECONDS ?= 60
HASS_PYTHON ?= python3.13
HASS := .venv-homeassistant
ARCH ?= $(shell dpkg --print-architecture)

.PHONY: demo test lint docs deb system-test explore chaos fuzz bench interop-sparkplug \
	interop-home-assistant clean

demo: $(VENV)/.has-demo
	$(BIN)/tagbridge demo $(ARGS)

# Most tests wait on timeouts and other processes, so more workers than cores pay.
test: $(VENV)/.has-test
	$(BIN)/pytest -n 6 --dist worksteal $(ARGS)

lint: $(VENV)/.has-test $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.has-test
	$(BIN)/python -m tests.support.generated_docs
	$(BIN)/tagbridge schema > config/schema.json

# Not $(PYTHON): the package is built for Debian's own.
deb:
	/usr/bin/python3 deploy/debian/build.py $(ARCH)

system-test: $(VENV)/.has-test deb
	ARCH=$(ARCH) $(BIN)/python -m pytest tests/system/check_deployment.py -xv --durations=0 $(ARGS)

explore: $(VENV)/.has-test
	$(BIN)/python -m tests.explore.run $(ARGS)

chaos: $(VENV)/.has-test
	$(BIN)/python -m tests.chaos.run $(ARGS)

fuzz: $(VENV)/.has-test $(VENV)/.has-fuzz
	for target in rtu ascii tcp command formula share configuration profile home-assistant telegraf; do \
		$(BIN)/python -m tests.fuzz.run $$target $(FUZZ_SECONDS) || exit 1; \
	done

bench: $(VENV)/.has-test .venv-modpoll/bin/modpoll
	$(BIN)/python -m benchmarks $(ARGS)

interop-sparkplug: $(VENV)/.has-test
	npm install --prefix build/sparkplug --no-package-lock --no-audit --no-fund --ignore-scripts \
		sparkplug-payload@1.0.3
	NODE_PATH=build/sparkplug/node_modules $(BIN)/pytest tests/interop/sparkplug/check_tahu.py $(ARGS)

interop-home-assistant: $(VENV)/.has-test $(HASS)/.installed
	$(BIN)/pytest tests/interop/home_assistant/check_home_assistant.py $(ARGS)

clean:
	rm -rf .venv .venv-* build dist

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit("tagbridge needs Python 3.11 or later: make PYTHON=..." if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@

.venv-modpoll/bin/modpoll:
	$(PYTHON) -m venv .venv-modpoll
	.venv-modpoll/bin/pip install --quiet --disable-pip-version-check modpoll==1.6.0

# Without Home Assistant's own constraints, pip backtracks for minutes.
$(HASS)/.installed:
	$(HASS_PYTHON) -m venv $(HASS)
	$(HASS)/bin/pip install --quiet --no-deps homeassistant==2025.4.4
	$(HASS)/bin/pip install --quiet --prefer-binary homeassistant==2025.4.4 paho-mqtt \
		--constraint $(HASS)/lib/python3.13/site-packages/homeassistant/package_constraints.txt
	@touch $@
