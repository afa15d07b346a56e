"""Ways to a cluster map. Internal."""
