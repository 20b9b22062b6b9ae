"""Terms that are not columns of a design matrix, such as strata(region), taken out of a formula's sum."""

import re
from collections.abc import Mapping
from itertools import accumulate

from jfbayes.errors import ModelError

_QUOTED = re.compile(r""""[^"]*"|'[^']*'|`[^`]*`""")


def _blanked(text: str) -> str:
    """The text at the same length, with nothing inside quotes that could be taken for syntax."""
    return _QUOTED.sub(lambda match: "_" * len(match[0]), text)


def split_outside_brackets(text: str, separator: str) -> list[str]:
    pieces, depth, start = [], 0, 0
    for place, character in enumerate(_blanked(text)):
        depth += (character in "([{") - (character in ")]}")
        if character == separator and not depth:
            pieces.append(text[start:place])
            start = place + 1
    return [piece.strip() for piece in (*pieces, text[start:])]


def is_closed(text: str) -> bool:
    """Whether no bracket closes before it opens, as one would inside `strata(a) * log(b)`."""
    return min(accumulate((character == "(") - (character == ")") for character in _blanked(text))) >= 0


def take_out(text: str, openings: Mapping[str, str], *, may_multiply: str) -> tuple[str, dict[str, list[str]]]:
    """The ordinary part of a formula, and what stands inside each kind of special term.

    `openings` has, for each kind, a regular expression for the term up to its argument. A product with a term of the
    kind `may_multiply` stays in the ordinary part.
    """
    found: dict[str, list[str]] = {kind: [] for kind in openings}
    kept, summands = [], split_outside_brackets(text.strip().removeprefix("~"), "+")
    for summand in summands:
        for kind, opening in openings.items():
            if (match := re.fullmatch(rf"{opening}(.+)\)", summand, re.DOTALL)) and is_closed(match[1]):
                found[kind].append(match[1].strip())
                break
            if kind != may_multiply and re.search(rf"(?<![\w.]){opening}", _blanked(summand)):
                raise ModelError(f"In {summand[:80]!r}, the {kind} term must stand alone, joined to the rest by +.")
        else:
            if "centre" in openings and summand.startswith("(") and len(split_outside_brackets(summand[1:-1], "|")) > 1:
                raise ModelError(
                    f"{summand[:80]!r} cannot be used: a marker's group has only a level, as in (1 | centre)."
                )
            kept.append(summand)
    return (text if len(kept) == len(summands) else " + ".join(kept) or "1"), found
