"""Tables. Each format gives a `Table` of cells, and `records.py` turns any such table into records."""
