# One image for the Prefect server, its worker and the dask cluster, so that versions agree.
# From the top of the repository: docker build -f deploy/Dockerfile -t cnflow:1.2.0 .
FROM python:3.11-slim-bookworm AS build
RUN pip install --no-cache-dir uv==0.13.15
ENV UV_PROJECT_ENVIRONMENT=/opt/cnflow UV_PYTHON_DOWNLOADS=never UV_COMPILE_BYTECODE=1
WORKDIR /source
COPY pyproject.toml uv.lock README.md LICENSE ./
RUN uv sync --frozen --no-dev --all-extras --no-install-project
COPY cnflow cnflow
RUN uv sync --frozen --no-dev --all-extras --no-editable

FROM python:3.11-slim-bookworm
RUN useradd --uid 1000 --create-home cnflow \
    && install -d -o cnflow -g cnflow /plant /plant/data /plant/results
COPY --from=build /opt/cnflow /opt/cnflow
COPY flows /plant
# A file that is mounted by itself misses later edits, so plant.toml comes in a mounted folder.
RUN mkdir /plant/.config \
    && mv /plant/plant.toml /plant/.config/ \
    && ln -s .config/plant.toml /plant/plant.toml
# Prefect reports nothing to the outside, and all that is written lands in /tmp or the results.
ENV PATH=/opt/cnflow/bin:$PATH \
    DO_NOT_TRACK=1 \
    PREFECT_SERVER_ANALYTICS_ENABLED=false \
    PREFECT_CLOUD_ENABLE_ORCHESTRATION_TELEMETRY=false \
    PREFECT_TELEMETRY_ENABLE_RESOURCE_METRICS=false \
    PREFECT_HOME=/tmp/prefect \
    PREFECT_SERVER_UI_STATIC_DIRECTORY=/tmp/prefect-ui \
    NUMBA_CACHE_DIR=/tmp/numba \
    XDG_CACHE_HOME=/tmp/cache \
    MPLCONFIGDIR=/tmp/matplotlib
USER 1000:1000
WORKDIR /plant
CMD ["cnflow", "run", "plant.toml"]
