# For S3 and databases: docker compose -f compose.yaml -f compose.s3.yaml up -d
# Give plant.toml s3:// URLs, and copy stores.example to stores.env. CNFLOW_DATA may then be an
# empty folder, and CNFLOW_RESULTS holds only a copy, which saves downloading the results.
services:
  worker:
    env_file: [stores.env]
    environment:
      XDG_CACHE_HOME: /plant/results/.cache
  dask-worker:
    env_file: [stores.env]  # without TLS no secret is sent, so they fill in their own
    networks: [dask, stores]

networks:
  stores: {}  # the way out, which the network dask lacks
