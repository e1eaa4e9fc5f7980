"""From labelled channels to tiles, their dask graph, and the table of their knots."""
