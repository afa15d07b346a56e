"""Off-policy evaluation: what the logs say of a model, and whether they can be trusted. Internal."""
