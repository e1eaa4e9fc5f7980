"""What a run makes from the results of all machines: the Parquet table and the report."""
