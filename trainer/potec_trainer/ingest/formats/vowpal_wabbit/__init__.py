"""Vowpal Wabbit's contextual-bandit logs, as text and as JSON. docs/vowpal-wabbit.md describes them."""
