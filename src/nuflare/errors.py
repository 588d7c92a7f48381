"""The one error that bad input raises, the stated limits on size, and safe text for messages."""

MAX_ROWS = 200_000_000
MAX_FLARES = 1_000
MAX_NSIDE = 2_048
MAX_TRIALS = 10**9
MAX_UNPACKED_BYTES = 16 * 2**30
MAX_WINDOWS = 10**10


class InputError(ValueError):
    """A file, array or setting that nuflare cannot use.

    The message names the cause and, where there is one, the file and row.
    """


def require(condition: object, message: str) -> None:
    if not condition:
        raise InputError(message)


def check_limit(what: str, value: float, limit: int) -> None:
    if value > limit:
        raise InputError(f"{what}: {value:,.0f} is above nuflare's limit of {limit:,}")


def printable(text: str) -> str:
    """Replace the control characters, by which a name in a file could steer the terminal, with question marks."""
    return "".join(character if character.isprintable() or character == "\n" else "?" for character in text)


def first_few(phrases: list[str], most: int = 12, between: str = ", ") -> str:
    """Join the first phrases and count the rest, as in "a, b and 3 more", so that a long list buries no message."""
    return between.join(phrases[:most]) + (f" and {len(phrases) - most} more" if len(phrases) > most else "")
