"""How cells, column names, numbers and units are written."""
