"""The samples and clocks of labelled data: their names, stretches, counts and digests."""
