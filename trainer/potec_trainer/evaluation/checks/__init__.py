"""Checks on the logs, one kind a file. Each gives warnings for the user. docs/evaluation.md lists them."""
