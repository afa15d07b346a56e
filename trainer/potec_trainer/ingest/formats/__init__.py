"""Reads and writes files of records. `reading.py` is the entry point, and picks the reader for each format."""
