"""From the tracks of one file to a Dataset, and from the Datasets of many files to one."""
