"""Stands in for the streams and graphs of `torch.cuda`. All work is done when it is launched."""

from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from itertools import count
from typing import Any
from unittest import mock

import torch

from standin.capture import Graph
from standin.errors import CaptureError


class Stream:
    def __init__(self, streams: "Streams", handle: int) -> None:
        self.cuda_stream = handle
        self.synchronize = streams.synchronize

    def wait_stream(self, other: "Stream") -> None:
        """The other stream has no work left."""


class Streams:
    def __init__(self, records: bool) -> None:
        """Unless it `records`, a capture just runs its code and a replay does nothing."""
        self._records = records
        self._handles = count()
        self.current = self._new_stream()
        self.capture: Graph | None = None
        self.capture_stream = self.current
        self.graphs: list[Graph] = []

    def installed(self) -> AbstractContextManager[object]:
        return mock.patch.multiple(
            torch.cuda,
            device=lambda device: nullcontext(),
            Stream=self._new_stream,
            current_stream=lambda device=None: self.current,
            stream=self._using,
            synchronize=self.synchronize,
            CUDAGraph=Graph,
            graph=self._capturing,
            graph_pool_handle=object,
            is_current_stream_capturing=lambda: self.capture is not None,
        )

    def synchronize(self, device: Any = None) -> None:
        if self.capture:
            raise CaptureError("synchronize() during a capture")

    def _new_stream(self, device: Any = None) -> Stream:
        return Stream(self, next(self._handles))

    @contextmanager
    def _using(self, stream: Stream) -> Iterator[None]:
        before, self.current = self.current, stream
        try:
            yield
        finally:
            self.current = before

    @contextmanager
    def _capturing(
        self,
        graph: Graph,
        pool: object = None,
        stream: Stream | None = None,
        capture_error_mode: str = "global",
    ) -> Iterator[None]:
        if self.capture:
            raise CaptureError("a capture began during another")
        self.capture, self.capture_stream = graph, stream or self._new_stream()
        self.graphs.append(graph)
        try:
            recording = graph.capturing() if self._records else nullcontext()
            with self._using(self.capture_stream), recording:
                yield
        finally:
            self.capture = None
