"""The requests that get a token in every step, kept as columns from one step to the next."""

from array import array

import numpy as np

from klpm.engine.scheduling.request import Request


class DecodeBatch:
    """Each request is one token behind, and has not reached its greatest length.

    A step takes the columns whole. Only a request that joins, leaves or fills a page is looked at.
    """

    def __init__(self, block_size: int) -> None:
        self._block_size = block_size
        self.requests: list[Request] = []
        self.tables: list[array[int]] = []
        self.table_sizes = array("i")
        self.leases = array("q")
        self.starts = array("i")
        """The position of each request's last token."""
        self._limits = array("i")
        """The start at which a request lacks a page or has its greatest length."""

    def add(self, request: Request) -> None:
        self.requests.append(request)
        self.tables.append(request.pages)
        self.table_sizes.append(len(request.pages))
        self.leases.append(request.lease_number)
        self.starts.append(request.computed)
        self._limits.append(self._limit(request))

    def discard(self, request: Request) -> None:
        if request in self.requests:
            row = self.requests.index(request)
            del self.requests[row], self.tables[row], self.table_sizes[row]
            del self.leases[row], self.starts[row], self._limits[row]

    def rows_at_their_limit(self) -> list[int]:
        """Of the requests that must leave, or get a page, before the next step."""
        starts, limits = np.frombuffer(self.starts, np.int32), np.frombuffer(self._limits, np.int32)
        (rows,) = (starts == limits).nonzero()
        return rows.tolist()

    def add_page(self, row: int, page: int) -> None:
        self.tables[row].append(page)
        self.table_sizes[row] += 1
        self._limits[row] = self._limit(self.requests[row])

    def advance(self) -> None:
        """Moves each request on by the token that a step has just been given."""
        starts = np.frombuffer(self.starts, np.int32)
        starts += 1

    def skip(self, request: Request, count: int) -> None:
        """Moves one request on by the drafted tokens that it has accepted."""
        self.starts[self.requests.index(request)] += count

    def _limit(self, request: Request) -> int:
        return min(len(request.pages) * self._block_size, request.max_length - 1)
