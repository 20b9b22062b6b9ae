"""One thread for NumPy's linear algebra, while the cores are busy with chains or with batches of draws.

After even a small product, a BLAS library's idle threads spin for a while, and take a core from the real work.
"""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from functools import cache

from threadpoolctl import ThreadpoolController

libraries = cache(ThreadpoolController)
_lock, _limit, _holders = threading.Lock(), ExitStack(), [0]


@contextmanager
def one_blas_thread() -> Iterator[None]:
    """The limit is the whole process's, so it is lifted only when the last of any overlapping blocks ends."""
    with _lock:
        if not _holders[0]:
            _limit.enter_context(libraries().limit(limits=1, user_api="blas"))
        _holders[0] += 1
    try:
        yield
    finally:
        with _lock:
            _holders[0] -= 1
            if not _holders[0]:
                _limit.close()
