# Needs only Python 3.11 or later. uv is installed into .tools and builds .venv from uv.lock.
PYTHON ?= python3
UV := .tools/bin/uv
RUN := $(UV) run --locked --all-extras
export UV_PYTHON_DOWNLOADS := never

# The tests start many processes, each of which would compile its imports anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: environment demo test lint suite bench train

environment: $(UV)
	$(UV) sync --locked --all-extras

demo: $(UV)
	$(RUN) --no-dev cnflow demo

test:
	$(MAKE) -j 2 lint suite

lint: environment
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

# Three processes, since the plant's tests often wait for a server.
suite: environment
	OPENBLAS_NUM_THREADS=1 $(RUN) pytest -n 3 --dist loadfile --no-loadscope-reorder

bench: $(UV)
	$(RUN) --group bench python -m benchmarks

# PyTorch gets an environment of its own, from pip, which can be pointed at a build without CUDA.
# The variables keep the training on one core, and freed memory in the process.
train:
	$(PYTHON) -m venv .train
	.train/bin/pip install --quiet --upgrade pip
	.train/bin/pip install --quiet --group train --editable .
	OPENBLAS_NUM_THREADS=1 MALLOC_TRIM_THRESHOLD_=4000000000 MALLOC_MMAP_THRESHOLD_=1000000000 \
		.train/bin/python -m training

$(UV):
	$(PYTHON) -m venv .tools
	.tools/bin/pip install --quiet uv==0.13.15
