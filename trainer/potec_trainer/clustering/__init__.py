"""Ways to a cluster map, mostly from a vector for each action. Internal."""
