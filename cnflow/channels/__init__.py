"""The samples and clocks of labelled data: their stretches, counts and digests, and splicing."""
