"""Keep numpy's matrix products to one thread.

BLAS starts a thread a core, and they spin after each product. That takes the cores from the model.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress

from threadpoolctl import threadpool_limits

_limiting = threading.Lock()


@contextmanager
def one_thread() -> Iterator[None]:
    """The limit is the whole process's, and only the thread that set it can lift it. So a scan
    that starts beside another leaves it alone.
    """
    with ExitStack() as stack:
        if _limiting.acquire(blocking=False):
            stack.callback(_limiting.release)
            with suppress(OSError, ValueError):  # if libraries cannot be listed, it runs slower
                stack.enter_context(threadpool_limits(1, "blas"))
        yield
