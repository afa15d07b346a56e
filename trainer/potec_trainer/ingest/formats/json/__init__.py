"""JSON Lines and JSON documents: `parsing.py` finds the objects, and `records.py` turns them into records."""
