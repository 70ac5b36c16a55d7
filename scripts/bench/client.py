"""Streams completions from an OpenAI-compatible server and times each chunk."""

import asyncio
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import aiohttp
from msgspec import DecodeError, json

from klpm.engine.errors import StartupError


@dataclass(frozen=True)
class Job:
    arrival: float
    prompt: str | list[int]
    max_tokens: int
    follows: int | None = None
    """The index of an earlier job. If set, `arrival` is ignored, and this job is due `think_time`
    after that one has finished or failed."""
    think_time: float = 0


@dataclass
class Timing:
    """Times count from when the request was due, so they include any delay in sending it."""

    due: float
    first_token: float | None = None
    end: float = 0
    prompt_tokens: int = 0
    cached_tokens: int = 0
    output_tokens: int = 0
    error: str | None = None
    timed_out: bool = False
    chunk_times: list[float] = field(default_factory=list)

    @property
    def token_gaps(self) -> list[float]:
        """The times between chunks. A chunk may hold several tokens."""
        return [later - earlier for earlier, later in pairwise(self.chunk_times)]

    @property
    def ttft(self) -> float:
        return self.first_token or 0

    @property
    def tpot(self) -> float | None:
        """The time per output token after the first."""
        if self.output_tokens <= 1:
            return None
        return (self.end - self.ttft) / (self.output_tokens - 1)


@dataclass(frozen=True)
class Target:
    name: str
    url: str
    model: str | None
    api_key: str | None
    timeout: float

    def run(self, jobs: Sequence[Job]) -> list[Timing]:
        """Sends each job when it is due (an open loop). Only a job that follows another waits."""
        return asyncio.run(self._run(jobs))

    async def _run(self, jobs: Sequence[Job]) -> list[Timing]:
        headers = {"Content-Type": "application/json"}
        if self.api_key:
            headers["Authorization"] = f"Bearer {self.api_key}"
        async with aiohttp.ClientSession(
            headers=headers,
            connector=aiohttp.TCPConnector(limit=0, force_close=True),
            timeout=aiohttp.ClientTimeout(total=self.timeout),
        ) as session:
            model = self.model or await self._first_model(session)
            bodies = [_body(model, job) for job in jobs]
            start = time.perf_counter() - min(job.arrival for job in jobs)
            timings = [Timing(start + job.arrival) for job in jobs]
            sends: list[asyncio.Task[None]] = []

            async def send_in_turn(job: Job, body: bytes, timing: Timing) -> None:
                if job.follows is not None:
                    await sends[job.follows]
                    before = timings[job.follows]
                    timing.due = before.due + before.end + job.think_time
                await self._send(session, body, timing)

            for job, body, timing in zip(jobs, bodies, timings, strict=True):
                sends.append(asyncio.create_task(send_in_turn(job, body, timing)))
            await asyncio.gather(*sends)
            return timings

    async def _first_model(self, session: aiohttp.ClientSession) -> str:
        try:
            async with session.get(f"{self.url}/v1/models", raise_for_status=True) as response:
                return json.decode(await response.read())["data"][0]["id"]
        except (aiohttp.ClientError, TimeoutError, DecodeError, LookupError, TypeError) as error:
            raise StartupError(f"cannot list the models at {self.url}: {error}") from None

    async def _send(self, session: aiohttp.ClientSession, body: bytes, timing: Timing) -> None:
        await asyncio.sleep(timing.due - time.perf_counter())
        try:
            async with session.post(f"{self.url}/v1/completions", data=body) as response:
                if response.status != 200:
                    raise ValueError(f"HTTP {response.status}: {(await response.text())[:200]}")
                finished = False
                async for line in response.content:
                    name, _, value = line.partition(b":")
                    if name == b"data" and value.strip() != b"[DONE]":
                        finished |= _record_chunk(json.decode(value), timing)
                if not finished:
                    raise ValueError("the stream ended without a finish reason")
        except (aiohttp.ClientError, TimeoutError, DecodeError, ValueError) as error:
            timing.error = str(error) or type(error).__name__
            timing.timed_out = isinstance(error, TimeoutError)
        timing.end = time.perf_counter() - timing.due


def _body(model: str, job: Job) -> bytes:
    settings = {"temperature": 0, "ignore_eos": True, "max_tokens": job.max_tokens}
    streaming = {"stream": True, "stream_options": {"include_usage": True}}
    return json.encode({"model": model, "prompt": job.prompt, **settings, **streaming})


def _record_chunk(chunk: dict[str, Any], timing: Timing) -> bool:
    """Returns whether the chunk ends the reply."""
    if chunk.get("error"):
        raise ValueError(str(chunk["error"])[:200])
    choices = chunk.get("choices") or ()
    if choices:
        timing.output_tokens += 1  # An estimate, for a server that sends no usage.
        timing.chunk_times.append(time.perf_counter() - timing.due)
        timing.first_token = timing.chunk_times[0]
    if usage := chunk.get("usage"):
        timing.prompt_tokens = usage["prompt_tokens"]
        timing.output_tokens = usage["completion_tokens"]
        timing.cached_tokens = (usage.get("prompt_tokens_details") or {}).get("cached_tokens") or 0
    return any(choice.get("finish_reason") for choice in choices)
