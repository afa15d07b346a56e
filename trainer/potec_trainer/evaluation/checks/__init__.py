"""Checks on the logs, one kind a file. Each yields sentences for the user."""
