"""The flags that describe traffic, for `simulate`, `solve` and `bench serve`."""

from dataclasses import dataclass, replace
from pathlib import Path

from klpm.engine.analysis.traces import read_trace
from klpm.engine.analysis.workloads import Query, shuffled_queue
from klpm.scripts.command import field_names, refuse_ignored, require_at_least


@dataclass(frozen=True, kw_only=True)
class TrafficOptions:
    trace: Path | None = None
    """A trace in Mooncake's format. Without one, the traffic is generated: each prompt is a user's
    prefix and then a document, and the users come in random order."""
    sessions: bool = False
    """Send each turn of a --trace only when the reply before it has ended, plus the gap between
    their timestamps. Lines with one session_id are a session. A line without one follows the
    latest earlier request, not yet followed, whose blocks but the last are a prefix of its own,
    unless the trace continues that prefix in more than 8 ways, as it does a system prompt."""
    limit: int | None = None
    """Take only this many requests."""
    requests: int = 2000
    """Requests to generate."""
    per_user: int = 4
    """Requests that share one user's prefix."""
    user_tokens: int = 3000
    """Tokens in a user's prefix."""
    doc_tokens: int = 3000
    """Tokens that are each request's own."""
    base_tokens: int = 0
    """Tokens in a system prompt before the user's prefix, which makes a tree of three levels."""
    bases: int = 1
    """How many different system prompts there are."""
    output_tokens: int = 1
    """Tokens in each reply."""
    regular: bool = False
    """Space arrivals evenly, and not as a Poisson process."""

    def queries(self, seed: int) -> list[Query]:
        """A trace's arrivals are in seconds. Otherwise one request arrives per unit of time."""
        self._check()
        if self.trace:
            return read_trace(self.trace, self.limit, sessions=self.sessions)
        queries = shuffled_queue(
            requests=self.requests,
            per_user=self.per_user,
            user_tokens=self.user_tokens,
            doc_tokens=self.doc_tokens,
            base_tokens=self.base_tokens,
            bases=self.bases,
            poisson=not self.regular,
            seed=seed,
        )
        return [replace(query, output_tokens=self.output_tokens) for query in queries[: self.limit]]

    def _check(self) -> None:
        require_at_least(self, limit=1, requests=1, per_user=1, doc_tokens=1, bases=1)
        require_at_least(self, output_tokens=1, user_tokens=0, base_tokens=0)
        if self.trace:
            trace_flags = ("trace", "sessions", "limit")
            shape = [name for name in field_names(TrafficOptions) if name not in trace_flags]
            refuse_ignored(self, shape, "with --trace")
        else:
            refuse_ignored(self, ["sessions"], "without --trace")
        if not self.base_tokens:
            refuse_ignored(self, ["bases"], "without --base-tokens")
        if not self.user_tokens and self.bases == 1:
            refuse_ignored(self, ["per_user"], "with --user-tokens 0")
