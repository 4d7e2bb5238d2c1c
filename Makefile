PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/python -m pip --quiet --disable-pip-version-check

.PHONY: install demo test quick lint reference why-not

install: .venv/.installed

.venv/.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "accum needs Python 3.11 or newer; try make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv
	$(PIP) install --editable '.[dev]' || { $(MAKE) --silent why-not; exit 1; }
	touch $@

# Ray and PyTorch are built for only some Pythons and platforms, which pip's error does not say.
why-not:
	@here=$$($(BIN)/python -c 'import platform as p; print("Python", p.python_version(), "on", p.system(), p.machine())'); \
	fits() { $(PIP) install --dry-run --no-deps --ignore-installed --only-binary :all: "$$1" >/dev/null 2>&1; }; \
	fits pyyaml || { echo "pip found no packages at all; check the network and pip's index."; exit; }; \
	for wanted in $$(sed -nE 's/^ *"((ray|torch)(\[tune\])?>=[^"]*)",$$/\1/p' pyproject.toml); do \
		fits "$$wanted" || echo "There is no $$wanted for $$here. accum needs Ray and PyTorch: use Linux or an Apple Silicon Mac, remove .venv, and try make PYTHON=python3.12."; \
	done

demo: install
	$(BIN)/accum sweep demo

test: install
	$(BIN)/python -m pytest --numprocesses 3 --dist loadfile

quick: install
	$(BIN)/python -m pytest --numprocesses 2 --dist loadfile -m "not slow"

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

reference: install
	$(BIN)/python -m accum.config.reference > docs/config.md
