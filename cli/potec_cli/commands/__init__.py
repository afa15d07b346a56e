"""Each module's `app` holds its commands. They import what they need when they run, so that `potec` starts quickly."""
