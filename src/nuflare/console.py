"""Text for a console that is not UTF-8: what it cannot show is spelled out."""

import codecs

ERRORS = "nuflare.spell"  # the name of the handler, for `str.encode` and streams
_SPELLED = {"μ": "mu", "σ": "sigma", "γ": "gamma", "−": "-", "–": "-", "≤": "<=", "≥": ">=", "≈": "~", "±": "+/-"}
_SPELLED |= {"°": " deg", "²": "^2", "…": "...", "×": "x", "µ": "u", "χ": "chi"}


def _spell(error: UnicodeError) -> tuple[str, int]:
    if not isinstance(error, UnicodeEncodeError):
        raise error
    characters = error.object[error.start : error.end]
    words = (_SPELLED.get(one) or one.encode("ascii", "backslashreplace").decode() for one in characters)
    return "".join(words), error.end


codecs.register_error(ERRORS, _spell)


def spelled(text: str, encoding: str | None) -> str:
    return text.encode(encoding or "utf-8", ERRORS).decode(encoding or "utf-8")
