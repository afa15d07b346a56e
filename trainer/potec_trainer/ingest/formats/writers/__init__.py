"""The formats that `potec export` writes."""
