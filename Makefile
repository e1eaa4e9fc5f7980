# Needs only Python 3.11 or later. uv is installed into .tools and builds .venv from uv.lock.
PYTHON ?= python3
UV := .tools/bin/uv
RUN := $(UV) run --locked --all-extras
export UV_PYTHON_DOWNLOADS := never

.PHONY: demo test bench

demo: $(UV)
	$(RUN) --no-dev cnflow demo

test: $(UV)
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy
	$(RUN) pytest -n 2 --dist loadfile

bench: $(UV)
	$(RUN) --group bench python -m benchmarks

$(UV):
	$(PYTHON) -m venv .tools
	.tools/bin/pip install --quiet uv==0.13.15
