"""Users' names in the languages of other programs, where they must stay text."""

import json
import re
import unicodedata

_LONGEST = 60  # Characters. C promises to tell names apart by their first 63.


def identifier(name: str, fallback: str) -> str:
    """ASCII letters, digits and underscores, beginning with a letter, as C and SPICE both allow."""
    letters = unicodedata.normalize("NFKD", name).encode("ascii", "ignore").decode()
    word = re.sub(r"[^A-Za-z0-9_]+", "_", letters).strip("_")[:_LONGEST]
    if not word:
        return fallback
    return word if word[0].isalpha() else f"{fallback}_{word}"


def quoted(text: str) -> str:
    """One line of printable ASCII in quotes, for a comment. It is a JSON string."""
    return json.dumps(text).replace("\x7f", r"\u007f")


def printable(text: str) -> str:
    """With a space for each character that XML forbids or an attribute would not keep."""
    return "".join(character if character.isprintable() else " " for character in text)
