"""One compiling process: `python -m nuflare.warm_up NUMBER COUNT` is the given one of so many."""

import gc
import os
import sys
import threading


def _end_with_parent() -> None:
    """Exit when the parent does. It holds standard input open, which closes however it ends."""
    sys.stdin.read()
    os._exit(0)


def main(number: int, count: int) -> None:
    threading.Thread(target=_end_with_parent, daemon=True).start()
    gc.set_threshold(200_000)  # as in the command
    from nuflare.warm_up.analyses import ANALYSES

    # Each process starts with a share of its own, and then helps with what is left.
    for analysis in dict.fromkeys([*ANALYSES[number::count], *reversed(ANALYSES)]):
        analysis()
    os._exit(0)  # without waiting for the thread that reads


main(int(sys.argv[1]), int(sys.argv[2]))
