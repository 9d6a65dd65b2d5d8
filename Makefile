PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
QUIET := LANGSMITH_TRACING=false LANGGRAPH_CLI_NO_ANALYTICS=1 LANGGRAPH_NO_VERSION_CHECK=true
QUESTION := A baker has 3 trays with 12 rolls on each tray. She sells 15 rolls. How many rolls are left?

.PHONY: demo test test-vllm test-services lint bench studio

demo: $(VENV)/.local
	$(BIN)/pacer solve --local --seed 3 --html run.html "$(QUESTION)"
	@echo
	@echo "Open $(CURDIR)/run.html in a browser to see each trace, what was cancelled, and the reviews."
	@echo "Next, 'make studio' shows the graph in LangGraph Studio, and README.md shows how to use your own model."

# The embedded model takes every core, so its tests run alone.
test: $(VENV)/.dev
	$(BIN)/pytest -n 3
	$(BIN)/pytest tests/real_models

# Needs a real vLLM server at PACER_TEST_VLLM_URL.
test-vllm: $(VENV)/.dev
	$(BIN)/pytest -rA tests/real_models/test_vllm.py

# Needs Chromium on the PATH, and PostgreSQL at PACER_TEST_POSTGRES_URL.
test-services: $(VENV)/.dev-services
	$(BIN)/pytest tests/services

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict
	$(BIN)/lint-imports

bench: $(VENV)/.dev
	$(BIN)/python -m benchmarks

studio: $(VENV)/.dev
	$(QUIET) $(if $(PACER_BASE_URL),,$(BIN)/pacer local) $(BIN)/langgraph dev --host 127.0.0.1 $(STUDIO_FLAGS)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.local $(VENV)/.dev $(VENV)/.dev-services: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
