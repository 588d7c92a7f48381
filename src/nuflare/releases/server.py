"""HTTP requests that are retried, and whose errors quote the server's own message."""

import datetime
import email.utils
import json
import logging
import re
import time
import zipfile
from collections.abc import Callable
from contextlib import suppress
from typing import TYPE_CHECKING, TypeVar

from nuflare.errors import printable
from nuflare.version import __version__

if TYPE_CHECKING:
    from requests import Response

# Harvard's Dataverse refuses the default of the requests library.
USER_AGENT = f"nuflare/{__version__}"
ATTEMPTS, FIRST_WAIT = 4, 1.0
LONGEST_WAIT = 300.0  # seconds; a server that asks for more is better tried again later
_TIMEOUT = (15, 300)
_LONGEST_MESSAGE = 300
_WORTH_RETRYING = (202, 408, 429)
_log = logging.getLogger("nuflare")
_Result = TypeVar("_Result")


class Refusal(OSError):
    """The server answered with something other than the file."""

    def __init__(self, message: str, status: int, wait: float | None) -> None:
        super().__init__(message)
        self.status = status
        self.wait = wait


def _retry_after(response: "Response") -> float | None:
    """Return the seconds to wait by the Retry-After header, which holds seconds or a date; or else None."""
    text = response.headers.get("Retry-After", "").strip()
    if text.isdecimal():
        return float(text)
    try:
        moment = email.utils.parsedate_to_datetime(text)
    except ValueError:
        return None
    return max(moment.replace(tzinfo=moment.tzinfo or datetime.UTC).timestamp() - time.time(), 0.0)


def _server_message(response: "Response") -> str:
    text = next(response.iter_content(1 << 16), b"").decode(errors="replace")
    with suppress(ValueError, KeyError, TypeError):
        text = str(json.loads(text)["message"])
    text = re.sub(r"<(script|style|head)\b.*?</\1>|<[^>]*>", " ", text, flags=re.DOTALL | re.IGNORECASE)
    return printable(" ".join(text.split()))[:_LONGEST_MESSAGE]


def get(url: str) -> "Response":
    """Request a URL, and return the response with its body still to be streamed."""
    import requests

    response = requests.get(url, stream=True, timeout=_TIMEOUT, headers={"User-Agent": USER_AGENT})
    status = response.status_code
    if status == 200:
        return response
    with response:
        words = _server_message(response)
    message = f"the server answered {status} {response.reason}" + (f": {words}" if words else "")
    if status == 202:
        message += ". That is its firewall, which holds back programs and asks for a browser"
    if (wait := _retry_after(response)) and wait > LONGEST_WAIT:
        message += f". It asks to try again in {wait / 60:.0f} minutes"
    raise Refusal(message, status, wait)


def retrying(action: Callable[[], _Result]) -> _Result:
    for attempt in range(ATTEMPTS - 1):
        wait = FIRST_WAIT * 2**attempt
        try:
            return action()
        except Refusal as refusal:
            if (refusal.status < 500 and refusal.status not in _WORTH_RETRYING) or (refusal.wait or 0) > LONGEST_WAIT:
                raise
            if refusal.wait is not None:
                wait = refusal.wait
                _log.info("The server asks to wait %.0f s.", wait)
        except (OSError, ValueError, zipfile.BadZipFile) as error:  # ValueError: a wrong checksum
            if isinstance(error, OSError) and error.filename:  # this machine's disk, not the network
                raise
        time.sleep(wait)
    return action()
