"""The standard off-policy estimators, one a file. Each turns `Observations` into an interval of sampling error."""
