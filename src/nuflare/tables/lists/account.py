"""The notes on a list's reading: one line on what was understood, and the columns that were not."""

import re

from nuflare.errors import first_few
from nuflare.tables import names
from nuflare.tables.lists.source_list import SourceList
from nuflare.tables.lists.time_columns import header_words, is_calendar_date, is_headed_as_time

_MOST_NAMED = 10  # columns of one kind; GBM's whole table has 300
_ERROR = re.compile(r"\b(\w*err|\w*errors?|err\w+|unc|uncertainty|sigma|conf|radius|semi\w*|r\d\d)\b|^e (?=\w)")
_DURATION = re.compile(r"\b(t(50|90|100)|dur\w*|decay|tau|length|width|start|stop|end|year|month)\b")
_WEIGHT = re.compile(r"weight|flux|fluence|lumin|\b(w|dist|distance|dl|redshift|z|signal|signalness)\b")
_FILTER = re.compile(
    r"flags?\b|veto|filter|exclu|retract|unreal|quality|\b(good|valid|use|keep|include\w*|select\w*)\b"
)
_OF_A_POSITION = re.compile(r"\b(ra|dec?|decl|pos\w*|loc\w*|ang\w*|radius)\b")


def _kind(sources: SourceList, column: int, others: set[str]) -> str | None:
    """Return what an unused column looks like, or None if it cannot matter to a search."""
    header = sources.table.headers[column]
    words = header_words(header)
    if names.means(header, "name", "ra", "dec") or words.endswith("notes"):
        return None
    if _ERROR.search(words):
        # An error such as `flux_err` belongs to another column, and matters only if that is a position.
        stem = names.plain(re.sub(r"err(or)?s?|\b(unc|pos|neg)\b|^e ", "", words))
        return None if stem in others and not _OF_A_POSITION.search(words.removesuffix(" pos err")) else "errors"
    if _FILTER.search(words):
        return "flags"
    has_dates = sources.table.is_text(column) and is_calendar_date(sources.table.texts(column, 1)[0])
    is_edge = names.means(header, "start", "stop", "burst", "t90_start")
    if has_dates or is_edge or is_headed_as_time(header) or _DURATION.search(words):
        return "times"
    return "weights" if _WEIGHT.search(words) or names.means(header, "weight") else None


def notes_on(sources: SourceList, what: str, weight_advice: str) -> list[str]:
    """Return all notes: first how the list was read, and last the unused columns that might have mattered."""
    table = sources.table
    line = f"{table.source} was read as {sources.kept.sum():,} {what}(s): {'; '.join(sources.readings)}."
    notes = [line, *dict.fromkeys(table.notes)]  # A column that was read twice has made its notes twice.
    advice = {"times": "see --time-column", "weights": weight_advice, "flags": "no row was dropped for them"}
    others = set(map(names.plain, table.headers))
    kinds = {column: _kind(sources, column, others) for column in range(len(table.headers))}
    parts = []
    for kind in ("times", "errors", "weights", "flags"):
        if columns := [column for column in kinds if kinds[column] == kind and column not in sources.used]:
            option = f" ({advice[kind]})" if kind in advice else ""
            parts.append(f"like {kind}, {first_few(list(map(sources.title, columns)), _MOST_NAMED)}{option}")
    return [*notes, f"{table.source} has columns that were not used: {'; '.join(parts)}."] if parts else notes
