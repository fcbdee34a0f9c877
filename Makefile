# Each target sets up what it needs, in a virtual environment.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo test test-kafka lint format docs reference check-install bench faults contract constraints

demo: $(VENV)/.core
	@$(BIN)/lavstream demo $(ARGS)

# More processes than cores, because many tests wait for brokers.
test: $(VENV)/.dev
	$(BIN)/python -m pytest --numprocesses 4 --dist worksteal $(ARGS)

# Each process starts an Apache Kafka of its own.
test-kafka: $(VENV)/.dev .kafka/fetched
	$(BIN)/python -m pytest --kafka --numprocesses 3 --dist worksteal tests/integration $(ARGS)

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

format: $(VENV)/.dev
	$(BIN)/ruff check --fix-only .
	$(BIN)/ruff format .

docs: $(VENV)/.dev
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

# Writes the manual's pages of commands and of the API.
reference: $(VENV)/.dev
	PYTHONPATH=tests $(BIN)/python -m support.reference

# Runs the demo as users install it: from a wheel, and from a git URL.
check-install: $(VENV)/.dev
	bash .ci/check-install $(BIN)/python

# Minutes each, and best on an idle machine. docs/benchmarks has the results.
bench: $(VENV)/.dev .kafka/fetched
	$(BIN)/python benchmarks/solver.py
	$(BIN)/python benchmarks/node_breaker.py
	PYTHONPATH=tests $(BIN)/python benchmarks/stream.py

faults: $(VENV)/.dev .kafka/fetched
	PYTHONPATH=tests $(BIN)/python benchmarks/faults.py
	PYTHONPATH=tests $(BIN)/python benchmarks/soak.py

# Writes the messages' schemas, and records new names, options and metrics in added.txt.
contract: reference
	$(BIN)/python tests/support/schemas.py
	PYTHONPATH=tests $(BIN)/python -m support.surface

# Moves every pin to the newest release. Run it with the oldest Python that is supported.
constraints:
	set -e; scratch=$$(mktemp -d); trap 'rm -rf "$$scratch"' EXIT; \
	$(PYTHON) -m venv "$$scratch"; \
	"$$scratch/bin/pip" install --quiet --editable '.[dev]'; \
	echo '# The versions that are tested. `make constraints` writes this file.' > constraints.txt; \
	"$$scratch/bin/pip" freeze --exclude lavstream --exclude setuptools >> constraints.txt

.kafka/fetched: tests/support/kafka-pom.xml
	@command -v mvn > /dev/null || { echo "Apache Kafka needs Java 17 and Maven." >&2; exit 1; }
	rm -rf .kafka
	mvn --batch-mode --quiet --strict-checksums --file $< -DoutputDirectory=$(CURDIR)/.kafka \
		org.apache.maven.plugins:maven-dependency-plugin:3.6.1:copy-dependencies
	@touch $@

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and \
		"lavstream needs Python 3.11 or later. Name one, as in: make demo PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --constraint constraints.txt --editable .
	@touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) --constraint constraints.txt --editable '.[dev]'
	@touch $@ $(VENV)/.core
