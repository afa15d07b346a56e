"""Keeps text in a CSV file from running as a spreadsheet's formula, in a way that can be undone."""

_OPENINGS = ("=", "+", "-", "@", "'", "\uff1d", "\uff0b", "\uff0d", "\uff20")  # with their full-width forms


def guarded(text: str) -> str:
    """Spreadsheets take a cell that starts with an apostrophe for text, and some skip white space before a formula."""
    return f"'{text}" if text.startswith(_OPENINGS) or text[:1].isspace() else text


def unguarded(cell: str) -> str | None:
    return cell.removeprefix("'") or None
