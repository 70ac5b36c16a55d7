"""Prometheus metrics under vLLM's names, and the periodic log line."""

import asyncio
import logging
import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import get_args

from prometheus_client import CollectorRegistry, Histogram, Metric, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily

from klpm.engine.protocol import DraftStats, EngineInfo, EngineStats
from klpm.server.core.misses import Reason
from klpm.server.ipc.engine_client import EngineClient

logger = logging.getLogger("klpm")

_BUCKETS = tuple(digit * 10.0**power for power in range(-3, 4) for digit in (1, 2.5, 5, 7.5))
_LOG_SECONDS = 10
_TIER_COUNTERS = {
    "hit_tokens": ("klpm:kv_tier_hits", "Tokens brought back from the tier"),
    "read_bytes": ("vllm:kv_offload_load_bytes", "Bytes read from the tier"),
    "read_seconds": ("vllm:kv_offload_load_time", "Seconds spent reading from the tier"),
    "written_bytes": ("vllm:kv_offload_store_bytes", "Bytes written to the tier"),
    "write_seconds": ("vllm:kv_offload_store_time", "Seconds spent writing to the tier"),
    "dropped_pages": ("klpm:kv_tier_dropped_pages", "Pages that the tier could not store"),
}
"""The name and the meaning of each counter, by its field in `TierStats`."""


@dataclass(frozen=True, kw_only=True)
class _TokenCounts:
    """Totals since the server started."""

    prompt: int = 0
    generated: int = 0
    looked_up: int = 0
    found: int = 0


class Metrics:
    def __init__(
        self, model: str, engine: EngineClient, info: EngineInfo, tenants: Sequence[str] = ()
    ) -> None:
        self._model = model
        self._engine = engine
        self._info = info
        self.prompt_tokens, self.cached_tokens, self.generation_tokens = (
            Counter(dict.fromkeys(tenants, 0)) for _ in range(3)
        )
        self.misses, self.missed_tokens = (
            Counter(dict.fromkeys(get_args(Reason), 0)) for _ in range(2)
        )
        self.statuses: Counter[str] = Counter()
        self.successes = Counter(stop=0, length=0)
        self._registry = CollectorRegistry()
        self._registry.register(self)
        self._first_token = self._histogram("time_to_first_token", "From receipt to first token")
        self.between_tokens = self._histogram("inter_token_latency", "From token to token")
        self.end_to_end = self._histogram("e2e_request_latency", "From receipt to last token")
        self.queue_time = self._histogram("request_queue_time", "Waiting for admission")
        self._first_token_by_tenant = Histogram(
            "klpm:tenant_time_to_first_token_seconds",
            "From receipt to first token",
            labelnames=["model_name", "tenant"],
            registry=self._registry,
            buckets=_BUCKETS,
        )

    def observe_first_token(self, tenant: str, seconds: float) -> None:
        self._first_token.observe(seconds)
        self._first_token_by_tenant.labels(self._model, tenant).observe(seconds)

    def render(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        """Yields every metric but the histograms. The registry calls this."""
        stats = self._engine.stats
        gauge = self._gauge
        counter = self._counter
        waited = time.monotonic() - stats.oldest_arrival if stats.oldest_arrival else 0
        usage = stats.used_pages / stats.total_pages
        yield gauge("vllm:num_requests_waiting", "Sequences that wait", stats.waiting)
        yield gauge("vllm:num_requests_running", "Sequences that run", stats.running)
        yield gauge("vllm:kv_cache_usage_perc", "Share of pages that cannot be evicted", usage)
        yield gauge("klpm:oldest_wait_seconds", "Age of the oldest waiting sequence", waited)
        yield counter("vllm:prefix_cache_queries", "Tokens looked up", stats.queried_tokens)
        yield counter("vllm:prefix_cache_hits", "Tokens found in the cache", stats.hit_tokens)
        yield counter("vllm:prompt_tokens", "Prompt tokens served", self.prompt_tokens.total())
        yield counter("vllm:generation_tokens", "Tokens generated", self.generation_tokens.total())
        yield counter("vllm:num_preemptions", "Sequences sent back to wait", stats.preemptions)
        yield gauge(
            "vllm:cache_config_info",
            "The KV pool",
            1,
            block_size=str(self._info.block_size),
            num_gpu_blocks=str(stats.total_pages),
        )
        yield self._counter_by_label(
            "vllm:request_success", "Sequences that finished", "finished_reason", self.successes
        )
        admissions = {"oldest": stats.admitted_oldest, "greedy": stats.admitted_greedy}
        yield self._counter_by_label(
            "klpm:admissions", "Greedy ones overtook an older one", "kind", admissions
        )
        filled = 1 - stats.free_pages / stats.total_pages
        evicted = stats.evicted_pages * self._info.block_size
        yield gauge("klpm:kv_cache_fill_perc", "Share of pages that hold anything", filled)
        yield counter("klpm:evicted_tokens", "Tokens evicted from the pool to make room", evicted)
        for name, meaning, label, counts in (
            ("klpm:http_requests", "Requests that ended", "status", self.statuses),
            ("klpm:cache_misses", "Prompts that were not all cached", "reason", self.misses),
            ("klpm:cache_miss_tokens", "Their uncached tokens", "reason", self.missed_tokens),
            ("klpm:tenant_prompt_tokens", "Prompt tokens served", "tenant", self.prompt_tokens),
            ("klpm:tenant_cached_tokens", "Those that were cached", "tenant", self.cached_tokens),
            ("klpm:tenant_generation_tokens", "Tokens generated", "tenant", self.generation_tokens),
        ):
            yield self._counter_by_label(name, meaning, label, counts)
        if stats.tiers:
            yield from self._of_tiers(stats)
        if stats.states is not None:
            yield gauge("klpm:checkpoints", "States kept for resuming", stats.states.checkpoints)
            yield counter(
                "klpm:prefix_cache_unresumable",
                "Tokens that matched, but were computed again for lack of a checkpoint",
                stats.states.unresumable_tokens,
            )
        if stats.drafts is not None:
            yield from self._of_drafts(stats.drafts)

    async def log_periodically(self) -> None:
        """Logs throughput and load at a fixed interval, except while the server is idle."""
        before = _TokenCounts()
        while True:
            await asyncio.sleep(_LOG_SECONDS)
            stats = self._engine.stats
            now = _TokenCounts(
                prompt=self.prompt_tokens.total(),
                generated=self.generation_tokens.total(),
                looked_up=stats.queried_tokens,
                found=stats.hit_tokens,
            )
            if now != before or stats.running:
                prompt_rate = (now.prompt - before.prompt) / _LOG_SECONDS
                generated_rate = (now.generated - before.generated) / _LOG_SECONDS
                pool_share = stats.used_pages / stats.total_pages
                hit_share = (now.found - before.found) / max(1, now.looked_up - before.looked_up)
                logger.info(
                    f"{prompt_rate:.0f} prompt and {generated_rate:.1f} generated tokens/s, "
                    f"{stats.running} running, {stats.waiting} waiting, "
                    f"{pool_share:.0%} of the pool in use, {hit_share:.0%} cache hits"
                )
            before = now

    def _of_tiers(self, stats: EngineStats) -> Iterator[Metric]:
        hits = sum(tier.hit_tokens for tier in stats.tiers.values())
        yield self._counter(
            "vllm:external_prefix_cache_queries", "Tokens looked up in tiers", stats.queried_tokens
        )
        yield self._counter("vllm:external_prefix_cache_hits", "Tokens found in tiers", hits)
        for field, (name, meaning) in _TIER_COUNTERS.items():
            counts = {kind: getattr(tier, field) for kind, tier in stats.tiers.items()}
            yield self._counter_by_label(name, meaning, "tier", counts)
        stored = GaugeMetricFamily(
            "klpm:kv_tier_stored_bytes", "What the tier holds", labels=["model_name", "tier"]
        )
        for kind, tier in stats.tiers.items():
            stored.add_metric([self._model, kind], tier.stored_bytes)
        yield stored

    def _of_drafts(self, stats: DraftStats) -> Iterator[Metric]:
        accepted = stats.accepted_by_position
        yield self._counter("vllm:spec_decode_num_drafts", "Drafts checked", stats.drafts)
        yield self._counter(
            "vllm:spec_decode_num_draft_tokens", "Tokens drafted", stats.drafted_tokens
        )
        yield self._counter(
            "vllm:spec_decode_num_accepted_tokens", "Drafted tokens accepted", sum(accepted)
        )
        yield self._counter_by_label(
            "vllm:spec_decode_num_accepted_tokens_per_pos",
            "Drafted tokens accepted, by their place in the draft",
            "position",
            {str(position): count for position, count in enumerate(accepted)},
        )

    def _histogram(self, name: str, meaning: str) -> Histogram:
        family = Histogram(
            f"vllm:{name}_seconds",
            meaning,
            labelnames=["model_name"],
            registry=self._registry,
            buckets=_BUCKETS,
        )
        return family.labels(self._model)

    def _gauge(self, name: str, meaning: str, value: float, **labels: str) -> Metric:
        family = GaugeMetricFamily(name, meaning)
        family.add_sample(name, {"model_name": self._model, **labels}, value)
        return family

    def _counter(self, name: str, meaning: str, value: float) -> Metric:
        family = CounterMetricFamily(name, meaning, labels=["model_name"])
        family.add_metric([self._model], value)
        return family

    def _counter_by_label(
        self, name: str, meaning: str, label: str, counts: Mapping[str, float]
    ) -> Metric:
        family = CounterMetricFamily(name, meaning, labels=["model_name", label])
        for label_value, count in counts.items():
            family.add_metric([self._model, label_value], count)
        return family
