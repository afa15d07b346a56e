"""How one command starts another."""

import sys

# -P keeps the current folder off the import path, as it is for the `potec` script.
POTEC = (sys.executable, "-P", "-m", "potec_cli")
