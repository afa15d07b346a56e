"""Imports actions, logs and rewards: `formats` reads the rows, `staging` checks them, and `storing` adds new ones."""
