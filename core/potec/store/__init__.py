"""The database. Internal: any name here may change."""
