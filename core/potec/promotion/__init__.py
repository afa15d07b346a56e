"""Which model takes the traffic: the gate for a new model, the review of a trial, and manual changes. Internal."""
