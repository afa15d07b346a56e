"""One module a command group. Internal: any name here may change."""
