"""The `nuflare` command. Heavy imports wait until a command runs, so that `--help` is quick."""

import errno
import gc
import os
import sys

from nuflare import console
from nuflare.errors import InputError


def main() -> None:
    # Threads of the linear-algebra library would only compete with nuflare's own.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # Numba's import makes a great many lasting objects, which the collector need not visit again and again.
    gc.set_threshold(200_000)
    from nuflare.cli import one_position, sky, tools
    from nuflare.cli.app import app, say

    del one_position, sky, tools  # imported for the commands that they register
    for stream in (sys.stdout, sys.stderr):
        stream.reconfigure(errors=console.ERRORS)  # type: ignore[union-attr]
    try:
        app()
    except InputError as error:
        say(f"Error: {error}")
        sys.exit(2)
    except MemoryError:
        say("Error: out of memory")
        sys.exit(1)
    except OSError as error:
        is_full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        advice = " Free some space, then run the same command to resume." if is_full else ""
        say(f"Error: {error.filename or 'nuflare'}: {error.strerror or error}.{advice}")
        sys.exit(1 if is_full else 2)
    finally:
        gc.freeze()  # spares the last collection, a tenth of a short run
