"""The service's metrics and its log."""
