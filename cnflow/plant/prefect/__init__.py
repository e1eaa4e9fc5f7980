"""All that imports Prefect: the flows, their tasks, and a server to run them on."""
