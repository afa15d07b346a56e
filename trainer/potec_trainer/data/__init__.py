"""The logs and the catalogue as arrays. Start with `dataset.py`. No model is fitted here. Internal."""
