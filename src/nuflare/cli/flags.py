"""The command's flags, from the table of options. An option's `form` says how its flag is read."""

from collections.abc import Callable
from inspect import Parameter
from pathlib import Path
from typing import Annotated, Any, is_typeddict

import typer

from nuflare import options
from nuflare.options import Option, options_of

_TYPES = {"N": int, "NUMBER": float, "FILE": Path, "": bool}  # of one word; any other form is text
_EACH_END, _REPEATED = ", each end", ", repeated"  # --sigma-min and --sigma-max; and a flag that may come again


def split_names(names: str | None) -> list[str] | None:
    return None if names is None else [name.strip() for name in names.split(",")]


_READERS: dict[str, Callable[[Any], object]] = {
    "A,B,…": split_names,
    "K|auto": lambda text: int(text) if text.isdecimal() else text,
    f"TIME{_REPEATED}": lambda times: times or (),
}


def _flag(name: str, default: object, form: str, meaning: str) -> Parameter:
    words = form.removesuffix(_REPEATED)
    kind: Any = list[str] if form.endswith(_REPEATED) else tuple[str, str] if " " in form else _TYPES.get(form, str)
    if kind is str and default is not None:
        default = f"{default:g}" if isinstance(default, float) else str(default)
    flag = f"--{name.replace('_', '-')}"
    declared = typer.Option(f"{flag}/--no-{flag[2:]}" if default is True else flag, metavar=words or None, help=meaning)
    default = None if default == () else default
    return Parameter(name, Parameter.KEYWORD_ONLY, default=default, annotation=Annotated[kind | None, declared])


def _end_names(name: str) -> list[str]:
    return [name.replace("range", end) for end in ("min", "max")]


def _flags_of(name: str, option: Option) -> list[Parameter]:
    if option.form is None:
        return []
    if not option.form.endswith(_EACH_END):
        return [_flag(name, option.default, option.form, option.meaning)]
    defaults = option.default if isinstance(option.default, tuple) else (None, None)
    meanings = (f"{option.meaning} This is its lower end.", "Its upper end.")
    ends = zip(_end_names(name), defaults, meanings, strict=True)
    return [_flag(end, default, option.form.removesuffix(_EACH_END), meaning) for end, default, meaning in ends]


def flags_with_titles(group: type) -> list[tuple[Parameter, str]]:
    """Return a group's flags, each with the title of the group that declares it."""
    groups = [one for one in vars(options).values() if is_typeddict(one)]
    flags = []
    for name, option in options_of(group).items():
        title = next(one.__doc__ for one in groups if one.__annotations__.get(name) is group.__annotations__[name])
        flags += [(flag, str(title)) for flag in _flags_of(name, option)]
    return flags


def take_options(group: type, given: dict[str, object]) -> dict[str, object]:
    """Remove a group's flags from those that were given, and return them as Python's keywords."""
    taken: dict[str, object] = {}
    for name, (_, form, _) in options_of(group).items():
        if form and form.endswith(_EACH_END):
            taken[name] = tuple(map(given.pop, _end_names(name)))
        elif form is not None:
            taken[name] = _READERS[form](given.pop(name)) if form in _READERS else given.pop(name)
    return taken
