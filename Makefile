# Needs only Python 3.11 or later. uv is installed into .tools and builds .venv from uv.lock.
PYTHON ?= python3
UV := .tools/bin/uv
RUN := $(UV) run --locked --all-extras
export UV_PYTHON_DOWNLOADS := never

.PHONY: demo test bench train

demo: $(UV)
	$(RUN) --no-dev cnflow demo

test: $(UV)
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy
	OPENBLAS_NUM_THREADS=1 $(RUN) pytest -n 2 --dist loadfile --no-loadscope-reorder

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
