"""Making and storing decisions, rewards and activations, whichever API asks for them."""
