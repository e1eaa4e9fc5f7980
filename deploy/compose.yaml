# Prefect on PostgreSQL with a dask cluster, on one host. docs/scheduling.md has the steps.
name: cnflow

x-cnflow: &cnflow
  image: cnflow:1.2.0
  pull_policy: never  # the server service builds it
  user: "${CNFLOW_USER:-1000:1000}"
  init: true
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-api: &api
  PREFECT_API_URL: http://server:4200/api
  PREFECT_API_AUTH_STRING: admin:${PREFECT_PASSWORD:?set it in deploy/.env}

# The dask workers read the recordings themselves, under the same path as the Prefect worker.
x-recordings: &recordings
  type: bind
  source: ${CNFLOW_DATA:?set it in deploy/.env}
  target: /plant/data
  read_only: true

services:
  database:
    image: postgres:15
    restart: unless-stopped
    environment:
      POSTGRES_USER: prefect
      POSTGRES_PASSWORD: ${POSTGRES_PASSWORD:?set it in deploy/.env}
    volumes: ["database:/var/lib/postgresql/data"]
    networks: [database]
    healthcheck:
      test: [CMD, pg_isready, --host, 127.0.0.1, --username, prefect]
      interval: 5s
      retries: 20

  server:
    <<: *cnflow
    build: {context: .., dockerfile: deploy/Dockerfile}
    command: [prefect, server, start, --host, 0.0.0.0, --analytics-off]
    environment:
      PREFECT_SERVER_DATABASE_CONNECTION_URL: postgresql+asyncpg://prefect:${POSTGRES_PASSWORD:?set it in deploy/.env}@database/prefect
      PREFECT_SERVER_API_AUTH_STRING: admin:${PREFECT_PASSWORD:?set it in deploy/.env}
      PREFECT_SERVER_UI_API_URL: /api
      PREFECT_SERVER_SERVICES_DB_VACUUM_ENABLED: events,flow_runs  # forget runs after 90 days
    ports: ["127.0.0.1:4200:4200"]
    networks: [database, prefect]
    depends_on:
      database: {condition: service_healthy}
    healthcheck:
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:4200/api/health')"]
      interval: 10s
      start_period: 120s

  worker:
    <<: *cnflow
    command: [prefect, worker, start, --pool, plant, --type, process, --install-policy, never, --limit, "4"]
    environment:
      <<: *api
      DASK_SCHEDULER_ADDRESS: tcp://dask-scheduler:8786
    volumes:
      - *recordings
      - {type: bind, source: "${CNFLOW_RESULTS:?set it in deploy/.env}", target: /plant/results}
      - type: bind
        source: "${CNFLOW_CONFIG:?set it in deploy/.env}"
        target: /plant/.config
        read_only: true
    networks: [prefect, dask]
    depends_on:
      server: {condition: service_healthy}

  # Registers the deployments. It fails, and is started again, until the worker has made the pool.
  register:
    <<: *cnflow
    command: [prefect, --no-prompt, deploy, --all]
    restart: on-failure
    environment: *api
    networks: [prefect]
    depends_on: [worker]

  dask-scheduler:
    <<: *cnflow
    command: [dask, scheduler, --no-dashboard, --dashboard-address, "127.0.0.1:8787"]
    networks: [dask]

  dask-worker:
    <<: *cnflow
    command: [dask, worker, --nthreads, "2", --memory-limit, 4GiB, --no-dashboard]
    environment:
      DASK_SCHEDULER_ADDRESS: tcp://dask-scheduler:8786
    volumes: [*recordings]
    networks: [dask]
    depends_on: [dask-scheduler]
    deploy: {replicas: 2}

networks:
  prefect: {}
  database: {internal: true}
  dask: {internal: true}  # whoever reaches a dask port can run code on the cluster

volumes:
  database: {}
