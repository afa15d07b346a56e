"""Which model takes the traffic: the gate, trials and changes by hand. Nothing here imports torch. Internal."""
