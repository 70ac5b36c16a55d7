"""Prometheus metrics under vLLM's names, and the periodic log line."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Iterable, Iterator

from prometheus_client import CollectorRegistry, Histogram, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from klpm.engine.protocol import EngineInfo
from klpm.server.ipc.engine_client import EngineClient

logger = logging.getLogger("klpm")

_BUCKETS = tuple(digit * 10.0**power for power in range(-3, 4) for digit in (1, 2.5, 5, 7.5))
_LOG_SECONDS = 10


class Metrics:
    def __init__(self, model: str, engine: EngineClient, info: EngineInfo) -> None:
        self._model, self._engine, self._info = model, engine, info
        self.prompt_tokens = self.generation_tokens = 0
        self.successes = Counter(stop=0, length=0)
        self._registry = CollectorRegistry()
        self._registry.register(self)
        self.first_token = self._histogram("time_to_first_token", "From receipt to first token")
        self.between_tokens = self._histogram("inter_token_latency", "From token to token")
        self.end_to_end = self._histogram("e2e_request_latency", "From receipt to last token")
        self.queue_time = self._histogram("request_queue_time", "Waiting for admission")

    def render(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        stats, gauge, counter = self._engine.stats, GaugeMetricFamily, CounterMetricFamily
        waited = time.monotonic() - stats.oldest_arrival if stats.oldest_arrival else 0
        usage = stats.used_pages / stats.total_pages
        for kind, name, meaning, value in (
            (gauge, "vllm:num_requests_waiting", "Sequences that wait", stats.waiting),
            (gauge, "vllm:num_requests_running", "Sequences that run", stats.running),
            (gauge, "vllm:kv_cache_usage_perc", "Share of pages that cannot be evicted", usage),
            (gauge, "klpm:oldest_wait_seconds", "Age of the oldest waiting sequence", waited),
            (counter, "vllm:prefix_cache_queries", "Tokens looked up", stats.queried_tokens),
            (counter, "vllm:prefix_cache_hits", "Tokens found in the cache", stats.hit_tokens),
            (counter, "vllm:prompt_tokens", "Prompt tokens served", self.prompt_tokens),
            (counter, "vllm:generation_tokens", "Tokens generated", self.generation_tokens),
            (counter, "vllm:num_preemptions", "Sequences sent back to wait", stats.preemptions),
        ):
            yield self._family(kind(name, meaning), [({}, value)])
        sizes = {"block_size": str(self._info.block_size), "num_gpu_blocks": str(stats.total_pages)}
        yield self._family(gauge("vllm:cache_config_info", "The KV pool"), [(sizes, 1)])
        ends = [({"finished_reason": reason}, count) for reason, count in self.successes.items()]
        yield self._family(counter("vllm:request_success", "Sequences that finished"), ends)
        kinds = [
            ({"kind": "oldest"}, stats.admitted_oldest),
            ({"kind": "greedy"}, stats.admitted_greedy),
        ]
        yield self._family(counter("klpm:admissions", "Greedy ones overtook an older one"), kinds)

    async def log_periodically(self) -> None:
        """Silent while nothing happens."""
        before = 0, 0, 0, 0
        while True:
            await asyncio.sleep(_LOG_SECONDS)
            stats = self._engine.stats
            now = self.prompt_tokens, self.generation_tokens, stats.hit_tokens, stats.queried_tokens
            prompt, generated, hits, queries = (a - b for a, b in zip(now, before, strict=True))
            if now != before or stats.running:
                logger.info(
                    "%.0f prompt and %.1f generated tokens/s, %d running, %d waiting, "
                    "%.0f%% of the pool in use, %.0f%% cache hits",
                    *(
                        prompt / _LOG_SECONDS,
                        generated / _LOG_SECONDS,
                        stats.running,
                        stats.waiting,
                    ),
                    *(100 * stats.used_pages / stats.total_pages, 100 * hits / max(1, queries)),
                )
            before = now

    def _histogram(self, name: str, meaning: str) -> Histogram:
        name, registry = f"vllm:{name}_seconds", self._registry
        family = Histogram(name, meaning, ["model_name"], registry=registry, buckets=_BUCKETS)
        return family.labels(self._model)

    def _family(self, family: Metric, samples: Iterable[tuple[dict[str, str], float]]) -> Metric:
        name = family.name + "_total" * (family.type == "counter")
        for labels, value in samples:
            family.add_sample(name, {"model_name": self._model, **labels}, value)
        return family
