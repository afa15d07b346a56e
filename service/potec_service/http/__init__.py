"""The HTTP API: what a request passes through, its schemas, and the routes."""
