"""A typed client for the potec service."""
