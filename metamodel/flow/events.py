"""What happens to the fluid from outside: changes of capacity, and lots that come off hold."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from metamodel.flow.network import Floats, Indices

STRAIN, RESUME, WORK = -1, -2, -3


class Events(NamedTuple):
    """Changes to the fluid's state at the start of an interval, in order of time.

    Attributes:
        kind: What `value` is, and where `place` points.

            - `STRAIN`: a station's usual capacity over what it has from now on. The place after
              the last station is the whole fab, with 1 over the share of time that it is open.
            - `RESUME`: lots that enter a cell.
            - `WORK`: intervals of work that join a station's queue at once.
            - A product's number: as `WORK`, for each of its lots released in the interval.
        path: The one path that it applies to, or −1 for all.
    """

    interval: Indices
    kind: Indices
    place: Indices
    path: Indices
    value: Floats


def make_events(interval: ArrayLike, kind: ArrayLike, place: ArrayLike, value: ArrayLike) -> Events:
    """Events for all paths, from arguments that broadcast to one shape."""
    *whole, values = np.broadcast_arrays(interval, kind, place, -1, value)
    return Events._make([*(a.astype(np.int64).ravel() for a in whole), values.astype("f4").ravel()])


NO_EVENTS = make_events([], [], [], [])


def merge_events(parts: Sequence[Events]) -> Events:
    """All of `parts` by interval; within one, in the order given."""
    columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
    order = np.argsort(columns[0], kind="stable")
    return Events._make(column[order] for column in columns)


def side_by_side(parts: Sequence[Events]) -> Events:
    """Events in which path number n gets ``parts[n]``."""
    return merge_events(
        [part._replace(path=np.full_like(part.path, n)) for n, part in enumerate(parts)]
    )
