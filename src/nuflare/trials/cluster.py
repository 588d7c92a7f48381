"""Run tasks on Dask.

The shared data are a future of the client's. So each worker gets them once, late joiners too, and the scheduler forgets
them when the run ends, however it ends.
"""

import pickle
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from nuflare.arrays import Records
from nuflare.compiled.fingerprints import package_fingerprint
from nuflare.errors import InputError
from nuflare.version import __version__

try:
    import distributed
except ImportError:
    raise InputError("running on a cluster needs Dask: install nuflare with its 'dask' extra") from None

_UNPACKING = threading.Lock()
_CONNECT_SECONDS = 15


def _installed() -> str:
    return f"nuflare {__version__} (code {package_fingerprint()[:8]})"


def _refusal(address: str, theirs: str, ours: str) -> InputError:
    return InputError(f"the Dask worker {address} has {theirs}, but this is {ours}. Install the same on every worker.")


class _Parcel:
    """The shared data, which travel as bytes and are opened only by the same nuflare that packed them."""

    def __init__(self, packed: bytes, sender: str) -> None:
        self.packed = packed
        self.sender = sender
        self.content: object = None

    def __reduce__(self) -> tuple[type, tuple[bytes, str]]:
        return _Parcel, (self.packed, self.sender)

    def opened(self) -> object:
        if self.sender != _installed():  # a worker that joined after the others were asked
            raise _refusal(distributed.get_worker().address, _installed(), self.sender)
        with _UNPACKING:
            if self.content is None:
                self.content = pickle.loads(self.packed)
        return self.content


def _run(parcel: _Parcel, packed_call: bytes) -> Records:
    shared = parcel.opened()
    function, task = pickle.loads(packed_call)
    return function(shared, task)


def _check_workers(client: distributed.Client) -> None:
    def ask() -> str:
        """Return a worker's version. As a local function, this also reaches workers that lack this module."""
        from importlib import import_module

        try:
            return str(vars(import_module("nuflare.trials.cluster"))["_installed"]())
        except (ImportError, KeyError):
            return "an older nuflare, or none"

    for address, theirs in client.run(ask).items():
        if theirs != _installed():
            raise _refusal(address, theirs, _installed())


@contextmanager
def dask_submitter(client: distributed.Client | str, shared: object) -> Iterator[Callable[..., distributed.Future]]:
    """Yield a function that submits a task to a Dask client, or to the scheduler at an address."""
    with ExitStack() as stack:
        if isinstance(client, str):
            try:
                client = stack.enter_context(distributed.Client(client, set_as_default=False, timeout=_CONNECT_SECONDS))
            except (OSError, ValueError) as error:
                raise InputError(f"cannot reach the Dask scheduler at {client}: {error}") from None
        _check_workers(client)
        with warnings.catch_warnings():
            # Scattering, which Dask would suggest, loses the data with their worker.
            warnings.filterwarnings("ignore", "Sending large graph")
            parcel = client.submit(_Parcel, pickle.dumps(shared), _installed(), pure=False)
        try:
            yield lambda function, task: client.submit(_run, parcel, pickle.dumps((function, task)), pure=False)
        finally:
            with suppress(Exception):  # A lost cluster must not hide the results, or the error that it caused.
                client.cancel(parcel)  # with every task that waits for it
