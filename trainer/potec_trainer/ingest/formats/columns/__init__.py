"""What tables and flat JSON share: which column holds which field, and how its cells are read."""
