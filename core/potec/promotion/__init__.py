"""Which model takes the traffic: the gate and trials. Nothing here imports torch. Internal."""
