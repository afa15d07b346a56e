"""Imports: every row is checked and set aside first, and only then are the new ones stored."""
