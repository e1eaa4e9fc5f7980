# Mutual TLS for dask: docker compose -f compose.yaml -f compose.tls.yaml up -d
# deploy/tls/ holds ca.pem, and cert.pem with key.pem signed by it.
# With it, dask's workers are sent the secrets that they need, Prefect's secret blocks too.
x-tls: &tls
  environment:
    DASK_SCHEDULER_ADDRESS: tls://dask-scheduler:8786
    DASK_DISTRIBUTED__COMM__DEFAULT_SCHEME: tls
    DASK_DISTRIBUTED__COMM__REQUIRE_ENCRYPTION: "True"
    DASK_DISTRIBUTED__COMM__TLS__CA_FILE: /tls/ca.pem
    DASK_DISTRIBUTED__COMM__TLS__CLIENT__CERT: /tls/cert.pem
    DASK_DISTRIBUTED__COMM__TLS__CLIENT__KEY: /tls/key.pem
    DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__CERT: /tls/cert.pem
    DASK_DISTRIBUTED__COMM__TLS__SCHEDULER__KEY: /tls/key.pem
    DASK_DISTRIBUTED__COMM__TLS__WORKER__CERT: /tls/cert.pem
    DASK_DISTRIBUTED__COMM__TLS__WORKER__KEY: /tls/key.pem
  volumes: ["./tls:/tls:ro"]

services:
  worker: *tls
  dask-scheduler: *tls
  dask-worker: *tls
