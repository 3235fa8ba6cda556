"""After a failed pass: finding the chunk that cannot be read. Codecs and stores seldom say."""

from collections.abc import Iterator, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass
from itertools import product
from time import sleep
from typing import Any
from uuid import uuid4

import dask
import dask.array as da
import numpy as np

from dstvc.data.cube import Cube
from dstvc.data.panel import Panel
from dstvc.errors import InputError
from dstvc.plan import plan
from dstvc.runtime.cluster import submitted
from dstvc.runtime.sharing import active_client, would_swell_graph

NO_READ = "This arose in dstvc's own work on data that had been read."


@dataclass(frozen=True)
class _Piece:
    """A chunk or a partition. `span` is a sentence on where it lies, if that is known."""

    name: str
    span: str
    delayed: Any


def may_pass(error: Exception) -> bool:
    """Return whether reading again could cure the error."""
    lasting = isinstance(error, InputError | CancelledError | MemoryError | Warning)
    return not lasting and NO_READ not in getattr(error, "__notes__", ())


def await_readable(panel: Panel, tiles: Sequence[int] | None, error: Exception) -> None:
    """Return once the chunks of these tiles, or of all, can be read. Else raise, and name one."""
    for pieces in _pieces(panel, tiles):
        if _failure(pieces) is None:
            continue
        while len(pieces) > 1:
            half = len(pieces) // 2
            pieces = pieces[half:] if _failure(pieces[:half]) is None else pieces[:half]
        waits = plan().read_waits
        for wait in waits:
            sleep(wait)
            if (cause := _failure(pieces)) is None:
                return
        raise InputError(
            f"{pieces[0].name} cannot be read: {type(cause).__name__}: {cause}. {pieces[0].span}"
            f"It failed for {sum(waits):.0f} s. If its store can be reached, restore or rewrite "
            "it. Nothing was fitted."
        ) from error


def _pieces(panel: Panel, tiles: Sequence[int] | None) -> Iterator[list[_Piece]]:
    """Yield, for each lazy variable, the pieces that the tiles read."""
    unread = _in_files(panel) if isinstance(panel, Cube) else {}
    for label, collection in (panel.lazy_pieces() | unread).items():
        if isinstance(collection, da.Array):
            assert isinstance(panel, Cube)
            whole = [tuple(map(range, collection.shape))]
            yield _chunks(label, collection, panel.spans(tiles)[label] if tiles else whole)
        else:
            # Optimising a table would fuse its partitions, and so change their numbers.
            parts = collection.to_delayed(optimize_graph=False)
            same = tiles and len(collection.to_delayed()) == len(parts)
            numbers = sorted(set(tiles or ())) if same else range(len(parts))
            yield [_Piece(f"Partition {i} of {label}", "", parts[i]) for i in numbers]


def _in_files(cube: Cube) -> dict[str, Any]:
    """Return the variables that were opened without Dask, in their stores' chunks or in tiles."""
    found = {}
    for name in cube.names:
        variable, label = cube.data.variables[name], f"{name!r}{cube.origin(name)}"
        if variable.chunks is None and variable.encoding and not would_swell_graph(variable):
            stored, (tile,) = variable.encoding.get("preferred_chunks", {}), cube.spans([0])[label]
            sizes = {d: stored.get(d, len(s)) for d, s in zip(variable.dims, tile, strict=True)}
            found[label] = variable.to_base_variable().chunk(sizes, name=uuid4().hex).data
    return found


def _chunks(label: str, array: Any, spans: list[tuple[range, ...]]) -> list[_Piece]:
    edges, delayed = [np.cumsum([0, *sizes]) for sizes in array.chunks], array.to_delayed()
    numbers: set[tuple[int, ...]] = set()
    for span in spans:
        touched = [
            range(np.searchsorted(e, part.start, "right") - 1, np.searchsorted(e, part.stop))
            for e, part in zip(edges, span, strict=True)
        ]
        numbers.update(product(*touched))
    pieces = []
    for number in sorted(numbers):
        ranges = ", ".join(f"{e[i]}:{e[i + 1]}" for e, i in zip(edges, number, strict=True))
        where = f"It holds the positions [{ranges}]. "
        pieces.append(_Piece(f"Chunk {number} of {label}", where, delayed[number]))
    return pieces


def _failure(pieces: list[_Piece]) -> Exception | None:
    reads = [dask.delayed(_touch, pure=False)(piece.delayed) for piece in pieces]
    try:
        if (client := active_client()) is None:
            dask.compute(reads)
        else:
            with submitted(client, reads) as futures:
                client.gather(futures)
    except Exception as error:
        return error
    return None


def _touch(piece: Any) -> None:
    if not hasattr(piece, "columns"):
        np.asarray(piece)
