"""Says where a valid filter can hardly mean what it was meant to."""

import difflib
from collections.abc import Sequence
from functools import lru_cache
from itertools import islice

from potec.filters.atoms import Kind
from potec.filters.columns import Columns
from potec.filters.language import InRange, OneOf, parse
from potec.wording import listed, quoted

_MAX_COMPARED_NAMES = 500
_NAMES = {Kind.TRUTH: "true or false", Kind.NUMBER: "numbers", Kind.TIME: "times", Kind.TEXT: "texts"}


def mistakes(text: str, sources: Sequence[Columns]) -> list[str]:
    """A sentence for each field that no record has, or that never holds the kind of value that it is compared with."""
    found = []
    for leaf in parse(text).leaves:
        columns = [source.by_path[leaf.path] for source in sources if leaf.path in source.by_path]
        if not columns:
            found.append(_unknown_field(leaf.path, tuple(source.known for source in sources)))
            continue
        atoms = leaf.atoms if isinstance(leaf, OneOf) else [leaf.bound] if isinstance(leaf, InRange) else []
        asked = [name for kind, name in _NAMES.items() if any(kind == each for each, _ in atoms)]
        held = [name for kind, name in _NAMES.items() if any(kind in column.kinds for column in columns)]
        # A field of names may well be asked for one that looks like a number, and that it lacks.
        is_plausible = isinstance(leaf, OneOf) and _NAMES[Kind.TEXT] in held and _NAMES[Kind.TRUTH] not in asked
        if asked and held and set(asked).isdisjoint(held) and not is_plausible:
            found.append(
                f"The filter compares {quoted(leaf.path)} with {listed(asked)}, but it holds {listed(held)}, so that "
                "comparison never holds."
            )
    return list(dict.fromkeys(found))


@lru_cache(64)
def _unknown_field(path: str, known: tuple[frozenset[str], ...]) -> str:
    names = sorted({name for paths in known for name in islice(paths, _MAX_COMPARED_NAMES)})
    by_folded = {name.casefold()[:100]: name for name in names}
    nearest = difflib.get_close_matches(path.casefold()[:100], by_folded, 1)
    if nearest:
        hint = f"Did you mean {quoted(by_folded[nearest[0]])}?"
    else:
        hint = (
            f"Their fields are {listed([quoted(name) for name in names], 10)}." if names else "They have no features."
        )
    return f"The filter names {quoted(path)}, which no action has. {hint}"
