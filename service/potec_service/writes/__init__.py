"""Batching the records of many requests, and committing them together."""
