PYTHON ?= python3
NEWEST_PYTHON ?= python3.13
BIN := .venv/bin
NEWEST := .venv-newest
NODE_MODULES := $(if $(shell command -v npm),.venv/node_modules/gltf-validator)

.PHONY: demo test test-newest lint docs bench

demo: .venv/.installed
	$(BIN)/stgae demo

test: .venv/.installed-dev $(NODE_MODULES)
	$(BIN)/pytest --numprocesses=2 --dist=loadfile

# A newer Python gets newer releases of JAX and PyAV, whose options differ. Each run upgrades them,
# and the empty XLA_FLAGS makes the tests compile as users do.
test-newest: | $(NEWEST)/bin/python
	$(NEWEST)/bin/pip install --quiet --no-compile --upgrade --upgrade-strategy eager \
		--editable ".[video]" hypothesis playwright pytest pytest-timeout
	XLA_FLAGS= $(NEWEST)/bin/pytest tests/test_readme.py tests/video tests/models/test_programs.py

bench: .venv/.installed-dev $(NODE_MODULES)
	$(BIN)/python benchmarks/speed

docs: .venv/.installed-dev
	$(BIN)/mkdocs build

lint: .venv/.installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The emulated headset that the demo page is tested with, another reader of BVH and glTF,
# Khronos's validator, and the runtime of the exported module.
.venv/node_modules/gltf-validator: | $(BIN)/python
	npm install --silent --no-save --ignore-scripts --prefix .venv iwer@2.5.0 three@0.180.0 gltf-validator@2.0.0-dev.3.10 onnxruntime-web@1.31.1

$(BIN)/python:
	$(PYTHON) -m venv .venv

$(NEWEST)/bin/python:
	$(NEWEST_PYTHON) -m venv $(NEWEST)

.venv/.installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

.venv/.installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile --editable ".[dev,export,formats,grasp,h5,mujoco,serve,video]"
	touch $@ .venv/.installed
