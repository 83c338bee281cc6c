PYTHON ?= python3
PINS = constraints.txt

# Python compiles and caches what it imports, which is quicker than pip compiling everything.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow test-oldest lint docs packaging pins

demo: .venv-demo/installed
	.venv-demo/bin/python examples/demo.py

test: SELECTED = not slow
test-slow: SELECTED = slow

# Each core has a worker already, so further threads would only spin.
test test-slow: .venv/installed
	OPENBLAS_NUM_THREADS=1 .venv/bin/pytest -n auto --dist loadgroup -m "$(SELECTED)"

test-oldest: .venv-oldest/installed
	.venv-oldest/bin/pytest -n auto --dist loadgroup -W ignore::DeprecationWarning

lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy
	.venv/bin/lint-imports

docs: .venv/site-builder
	rm -rf build/manual
	.venv/bin/python docs/site/gather.py build/manual
	.venv/bin/zensical build --strict --clean

packaging:
	PYTHON=$(PYTHON) .ci/packaging

pins:
	PYTHON=$(PYTHON) .ci/pins

# The API reference imports the integrations, so the site builder joins the environment that has them.
.venv/site-builder: .venv/installed
	.venv/bin/python -m pip install --quiet --no-compile --constraint $(PINS) --editable ".[docs]"
	touch $@

.venv-demo/installed: INSTALL = .
.venv/installed .venv-oldest/installed: INSTALL = .[dev]
.venv-oldest/installed: PINS = build/oldest.txt
.venv-oldest/installed: build/oldest.txt

# Every lower bound as an exact version.
build/oldest.txt: pyproject.toml
	mkdir -p build
	grep -oE '[a-z][a-z-]*>=[0-9.]+' $< | sed 's/>=/==/' > $@

%/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv $*
	$*/bin/python -m pip install --quiet --no-compile --constraint $(PINS) --editable "$(INSTALL)"
	touch $@
