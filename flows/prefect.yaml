# In this folder: prefect --no-prompt deploy --all
# Runs start in this folder too, on a worker of the pool "plant".
name: cnflow

deployments:
  - name: scheduled
    entrypoint: scan.py:scan
    parameters: {plant: plant.toml}
    schedules:
      - {cron: "15 * * * *", slug: regular}
    # Each run catches up on all that is new, so one that is cancelled loses nothing.
    concurrency_limit: {limit: 1, collision_strategy: CANCEL_NEW}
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
