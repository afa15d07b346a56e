"""The HTTP service. Internal: any name here may change."""
