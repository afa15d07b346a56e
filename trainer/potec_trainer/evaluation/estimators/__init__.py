"""Off-policy estimators, one a file. Each turns a batch of `Observations` into `Sums`, which add up over batches."""
