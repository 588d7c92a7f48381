"""Run tasks on Dask. A worker plugin carries the shared data, so each worker gets it once, late joiners too."""

import pickle
import uuid
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress

from nuflare.arrays import Records
from nuflare.errors import InputError

try:
    import distributed
except ImportError:
    raise InputError("running on a cluster needs Dask: install nuflare with its 'dask' extra") from None

_ON_THIS_WORKER: dict[tuple[str, str], object] = {}


class _SharedData(distributed.WorkerPlugin):
    def __init__(self, shared: object) -> None:
        self.name = f"nuflare-{uuid.uuid4().hex}"
        self.packed = pickle.dumps(shared)

    def setup(self, worker: distributed.Worker) -> None:
        _ON_THIS_WORKER[self.name, worker.id] = pickle.loads(self.packed)

    def teardown(self, worker: distributed.Worker) -> None:
        _ON_THIS_WORKER.pop((self.name, worker.id), None)


def _run(name: str, function: Callable[[object, object], Records], task: object) -> Records:
    return function(_ON_THIS_WORKER[name, distributed.get_worker().id], task)


@contextmanager
def dask_submitter(client: distributed.Client | str, shared: object) -> Iterator[Callable[..., distributed.Future]]:
    """`client` is a Dask client or a scheduler's address."""
    with ExitStack() as stack:
        if isinstance(client, str):
            try:
                client = stack.enter_context(distributed.Client(client, set_as_default=False, timeout=15))
            except (OSError, ValueError) as error:
                raise InputError(f"cannot reach the Dask scheduler at {client}: {error}") from None
        plugin = _SharedData(shared)
        client.register_plugin(plugin, name=plugin.name)
        try:
            yield lambda function, task: client.submit(_run, plugin.name, function, task, pure=False)
        finally:
            with suppress(Exception):  # A lost cluster must not hide the results, or the error that it caused.
                client.unregister_worker_plugin(plugin.name)
