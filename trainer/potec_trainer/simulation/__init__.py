"""Simulated problems, whose true rewards are known."""
