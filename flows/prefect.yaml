# In this folder: prefect --no-prompt deploy --all
# Runs start in this folder too, on a worker of the pool "plant".
name: cnflow

deployments:
  - name: scheduled
    entrypoint: scan.py:scan
    parameters: {plant: plant.toml}
    schedules:
      - {cron: "15 * * * *", slug: regular}
    # A file lock keeps runs apart. Give no concurrency limit: it stays taken if Prefect's server
    # restarts during a run, and then holds up every later one.
    work_pool: {name: plant}

  - name: on-demand
    entrypoint: backfill.py:backfill
    parameters: {plant: plant.toml}
    work_pool: {name: plant}

  - name: on-knots
    entrypoint: on_knots.py:list_severe_knots
    work_pool: {name: plant}
    triggers:
      - type: event
        expect: [cnflow.knots.detected]
        match: {prefect.resource.id: "cnflow.machine.*"}
        for_each: [prefect.resource.id]
        parameters:
          results: "{{ event.payload.results }}"
          machine: "{{ event.payload.machine }}"
          since: "{{ event.payload.since }}"
