"""The logging policy's probabilities: logged, replayed or estimated. Start with `logging_policy.py`. Internal."""
