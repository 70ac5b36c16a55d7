"""Runs the slow part of accepting a request in threads, off the event loop."""

import asyncio
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from fastapi import Request, Response

from klpm.server.core.service import Service
from klpm.server.errors import ApiError
from klpm.server.http.bodies import LARGE_BODY_BYTES
from klpm.server.openai import schemas

T = TypeVar("T", bound=schemas.ModelRequest)


class Preparation:
    """Each kind of slow request has threads of its own, so it holds up only its like."""

    def __init__(self, service: Service) -> None:
        self._service = service
        kinds = "plain", "large", "schema", "score"
        self._pools = {kind: ThreadPoolExecutor(4, kind) for kind in kinds}

    async def __call__(
        self, method: Callable[[T, str], Response], body: T, request: Request
    ) -> Response:
        if body.model not in (None, name := self._service.name):
            message = f"the model {body.model!r:.200} does not exist; this is {name!r}"
            raise ApiError(404, message, "model", "model_not_found")
        pool = self._pools[_kind(body, request.state.body_bytes)]
        with self._service.engine.expecting():
            return await asyncio.wrap_future(pool.submit(method, body, request.state.request_id))


def _kind(body: schemas.ModelRequest, size: int) -> str:
    if size > LARGE_BODY_BYTES:
        return "large"
    if body.model_fields_set & {"tools", "response_format"}:
        return "schema"
    return "score" if isinstance(body, schemas.ScoreRequest) else "plain"
