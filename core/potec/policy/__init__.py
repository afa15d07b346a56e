"""The served policy: the one source of decisions and propensities. Internal."""
