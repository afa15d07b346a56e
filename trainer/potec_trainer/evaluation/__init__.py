"""What the logs say of a model. Internal."""
