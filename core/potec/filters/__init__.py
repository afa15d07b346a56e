"""Filters on the actions' features, in MongoDB's query language. See docs/filters.md.

`language` parses a filter into a tree of conditions, whose operands are `atoms`. `columns` holds features in arrays,
and `matching` evaluates a tree over those. `catalogue_features` keeps the columns of a catalogue that changes.
"""
