"""The methods of `potec train --method`. Internal."""
