"""Logs as arrays. Internal."""
