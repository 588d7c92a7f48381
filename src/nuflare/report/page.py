"""The HTML report and the notebook view. Jinja escapes every value, and the page loads nothing from elsewhere."""

import base64
import json
import platform
from importlib.metadata import version

from jinja2 import Environment, PackageLoader, StrictUndefined

from nuflare.report.summary import listings
from nuflare.report.words import sentence, subject
from nuflare.results.records import Result
from nuflare.results.storage import plain

_LOADER = PackageLoader("nuflare.report")
_TEMPLATES = Environment(loader=_LOADER, autoescape=True, undefined=StrictUndefined, trim_blocks=True)


def notebook_html(result: Result) -> str:
    shown = [listing._replace(rows=listing.rows[:10]) for listing in listings(result)]
    return _TEMPLATES.get_template("notebook.html").render(sentence=sentence(result), listings=shown, result=result)


def report_html(result: Result, pictures: list[tuple[str, bytes]]) -> str:
    """Return the self-contained report, with the plots that `pictures` gives as (caption, PNG)."""
    libraries = [f"{name} {version(name.lower())}" for name in ("NumPy", "Numba", "SciPy", "Astropy")]
    return _TEMPLATES.get_template("report.html").render(
        result=result,
        subject=subject(result),
        sentence=sentence(result),
        listings=listings(result),
        pictures=[(caption, base64.b64encode(png).decode()) for caption, png in pictures],
        settings={key: json.dumps(value, ensure_ascii=False) for key, value in plain(result.settings).items()},
        versions=", ".join([f"nuflare {result.version}", f"Python {platform.python_version()}", *libraries]),
    )
