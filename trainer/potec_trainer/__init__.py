"""The offline trainer. Internal: any name here may change."""
