VENV ?= .venv
BIN := $(VENV)/bin
KERNEL := $(shell find se3_manifold -name '*.pyx' -o -name '*.pxi' -o -name '*.hpp' -o -name '*.cc')

.PHONY: env demo test lint sanitize fuzz

env: $(VENV)/.ready

$(VENV)/.ready: setup.py tools/env.sh tools/interfaces.sh $(wildcard tools/ros-*.txt) $(KERNEL)
	VENV=$(VENV) tools/env.sh
	touch $@

$(VENV)/.dev: $(VENV)/.ready tools/dev.txt
	$(BIN)/python -m pip install --quiet --disable-pip-version-check -r tools/dev.txt
	touch $@

demo: env
	$(BIN)/python examples/demo.py out/demo

# Many tests start a program. Where Python may not cache bytecode, each would compile the package again.
# The checkout comes before a sourced workspace that holds this package too.
# The tests of real nodes mostly wait, so it takes three workers to keep two cores busy.
test: $(VENV)/.dev
	$(BIN)/python -m compileall -q se3_manifold
	PYTHONPATH="$(CURDIR)$${PYTHONPATH:+:$$PYTHONPATH}" SE3_REQUIRE_MODULES=1 PYTEST_DISABLE_PLUGIN_AUTOLOAD=1 \
		$(BIN)/python -m pytest -p xdist -n 3 --dist worksteal

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

sanitize: $(VENV)/.dev
	PYTHONPATH=".$${PYTHONPATH:+:$$PYTHONPATH}" VENV=$(VENV) tools/sanitize.sh

fuzz: $(VENV)/.dev
	$(BIN)/python -m pip install --quiet atheris
	$(BIN)/python tools/fuzz.py -max_total_time=60
	$(BIN)/python tools/fuzz_cdr.py -max_total_time=60
	$(BIN)/python tools/fuzz_fleet.py -max_total_time=60
