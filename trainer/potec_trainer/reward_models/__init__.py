"""The reward model f = g + h, and the ways to fit its parts. Start with `model.py`. Internal."""
