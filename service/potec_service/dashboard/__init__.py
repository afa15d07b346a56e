"""The page at `/`, for the people who run the service."""
