"""A consensus for every sample, found among the layers' outputs and fitted by their weights."""
