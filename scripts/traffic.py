"""The flags that describe traffic, for `simulate`, `solve` and `bench serve`."""

from dataclasses import dataclass, fields, replace
from pathlib import Path

from klpm.engine.analysis.traces import read_trace
from klpm.engine.analysis.workloads import Query, shuffled_queue
from klpm.scripts.command import refuse_changed, require_at_least


@dataclass(frozen=True, kw_only=True)
class Traffic:
    trace: Path | None = None
    """A trace in Mooncake's format. Without one, the traffic is the paper's shuffled queue."""
    limit: int | None = None
    """Take only this many requests."""
    requests: int = 2000
    per_user: int = 4
    """Requests that share one user's prefix."""
    user_tokens: int = 3000
    doc_tokens: int = 3000
    """Tokens that are each request's own."""
    base_tokens: int = 0
    """A system prompt before the user's prefix, which makes a tree of three levels."""
    bases: int = 1
    """How many different system prompts there are."""
    output_tokens: int = 1
    regular: bool = False
    """Space arrivals evenly, and not as a Poisson process."""

    def queries(self, seed: int) -> list[Query]:
        """A trace's arrivals are in seconds. Otherwise one request arrives per unit of time."""
        for name in ("limit", "requests", "per_user", "doc_tokens", "bases", "output_tokens"):
            require_at_least(self, name, 1)
        for name in ("user_tokens", "base_tokens"):
            require_at_least(self, name, 0)
        if self.trace:
            refuse_changed(self, [field.name for field in fields(Traffic)[2:]], "with --trace")
            return read_trace(self.trace, self.limit)
        if not self.base_tokens:
            refuse_changed(self, ["bases"], "without --base-tokens")
        queries = shuffled_queue(
            *(self.requests, self.per_user, self.user_tokens, self.doc_tokens),
            base_tokens=self.base_tokens,
            bases=self.bases,
            poisson=not self.regular,
            seed=seed % 2**64,
        )
        return [replace(query, output_tokens=self.output_tokens) for query in queries[: self.limit]]
