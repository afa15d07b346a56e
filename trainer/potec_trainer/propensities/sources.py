from potec_trainer.propensities.logging_policy import LoggingPolicy


def cluster_propensities(data, rows, clusters, seed):
    return LoggingPolicy(data).cluster_propensities(rows, clusters, seed)
