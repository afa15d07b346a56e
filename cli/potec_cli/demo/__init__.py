"""`potec demo`: the real commands and the real service, driven from outside as a user would."""
