"""Training by several processes under `torchrun`, and on a GPU. Internal."""
