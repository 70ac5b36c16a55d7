from types import SimpleNamespace

from msgspec.structs import replace
from prometheus_client.parser import text_string_to_metric_families

from klpm.engine.options import SchedulerOptions
from klpm.engine.protocol import TierStats
from klpm.engine.scheduling.scheduler import Scheduler
from klpm.server.core.metrics import Metrics


def series(**tiers):
    stats = replace(Scheduler(SchedulerOptions(), 4, 16).stats(), queried_tokens=99, tiers=tiers)
    metrics = Metrics("m", SimpleNamespace(stats=stats), SimpleNamespace(block_size=16))
    return {
        (sample.name, sample.labels.get("tier")): sample.value
        for family in text_string_to_metric_families(metrics.render().decode())
        for sample in family.samples
        if not sample.name.endswith("_created")
    }


def test_each_tier_in_use_has_its_series():
    disk = TierStats(
        hit_tokens=1,
        read_bytes=2,
        read_seconds=0.5,
        written_bytes=4,
        write_seconds=1.5,
        dropped_pages=6,
        stored_bytes=7,
    )
    assert dict(series(disk=disk).items() - series().items()) == {
        ("vllm:external_prefix_cache_queries_total", None): 99,
        ("vllm:external_prefix_cache_hits_total", None): 1,
        ("klpm:kv_tier_hits_total", "disk"): 1,
        ("vllm:kv_offload_load_bytes_total", "disk"): 2,
        ("vllm:kv_offload_load_time_total", "disk"): 0.5,
        ("vllm:kv_offload_store_bytes_total", "disk"): 4,
        ("vllm:kv_offload_store_time_total", "disk"): 1.5,
        ("klpm:kv_tier_dropped_pages_total", "disk"): 6,
        ("klpm:kv_tier_stored_bytes", "disk"): 7,
    }
    both = series(disk=disk, host=TierStats(hit_tokens=20))
    assert both["klpm:kv_tier_hits_total", "host"] == 20
    assert both["vllm:external_prefix_cache_hits_total", None] == 21
