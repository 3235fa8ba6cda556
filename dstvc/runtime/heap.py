"""Room for a task's temporary arrays.

Dask starts its workers with glibc set to return freed memory at once. Every temporary array then
faults its pages in anew, which costs more than all the arithmetic of a pass. glibc returns only the
top of its heap, so a hole below one live block stays mapped, and later arrays are cut from it.
With any other allocator this does nothing.
"""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

_BLOCK = 120_000  # bytes; glibc maps anything from 128 KiB on its own
_ROOM = 40_000_000


@contextmanager
def scratch_room(more: int = 0, *, needed: float = np.inf) -> Iterator[None]:
    """Keep freed memory at hand, and so many `more` bytes than usual. It can also decorate.

    A small task says how much is `needed`, since room takes milliseconds to make.
    """
    blocks = [np.empty(_BLOCK, np.uint8) for _ in range(int(min(_ROOM + more, needed)) // _BLOCK)]
    # A thread's heap comes in pieces of 64 MB, of which the newest need not be the highest.
    lids = blocks[-1:], max(blocks, key=_address, default=None)
    del blocks
    yield
    del lids


def _address(block: np.ndarray[tuple[int], np.dtype[np.uint8]]) -> int:
    return int(block.ctypes.data)
