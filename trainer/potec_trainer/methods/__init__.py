"""The methods of `potec train --method`, each composed from the packages below. Start with `default.py`. Internal."""
