"""The one error that users are meant to see."""

import difflib
from collections.abc import Iterable


class PilotfixError(Exception):
    """A problem that the user can put right: where it is, what is wrong, and what to do.

    `cause` and `cure` are whole sentences.
    """

    def __init__(self, place: object, cause: str, cure: str) -> None:
        super().__init__(str(place), cause, cure)
        self.place, self.cause, self.cure = str(place), cause, cure

    def __str__(self) -> str:
        return f"{self.place}: {self.cause} {self.cure}"


def suggest(word: str, choices: Iterable[str]) -> str:
    """A cure for an unknown name: the nearest choice, or else all of them."""
    known = list(choices)
    if nearest := difflib.get_close_matches(word.lower(), known, n=1):
        return f"Did you mean {nearest[0]}?"
    return f"Use one of: {', '.join(known)}." if known else "Remove it."
