"""The potec command. Internal: any name here may change."""
