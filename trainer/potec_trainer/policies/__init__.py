"""From a reward model to a policy that can be served: first stages, their gradients, and the export. Internal."""
