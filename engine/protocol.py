"""The plain data that goes into and out of the step loop. All of it encodes as MessagePack."""

from typing import Literal

from msgspec import Struct

from klpm.engine.outputs import TokenLogprob

FinishReason = Literal["stop", "length", "error"]
_BYTES_PER_TOKEN = 4


class ThinkingBudget(Struct, frozen=True, kw_only=True):
    tokens: int
    """The closing tag is forced, so that it is among this many first tokens of the reply."""
    opening_ids: list[int]
    closing_id: int
    is_open: bool
    """Whether the prompt ends inside the block."""


class Sampling(Struct, frozen=True):
    """The part of `SamplingParams` that the sampler reads."""

    temperature: float = 0.0
    top_p: float = 1.0
    top_k: int = 0
    seed: int | None = None
    """From 0 to 2**64 - 1."""
    min_p: float = 0.0
    presence_penalty: float = 0.0
    frequency_penalty: float = 0.0
    repetition_penalty: float = 1.0
    logit_bias: dict[int, float] = {}
    min_tokens: int = 0
    logprobs: int | None = None
    prompt_logprobs: int | None = None
    labels: list[int] = []
    """Tokens whose log-probabilities after the prompt are wanted."""
    grammar: str | None = None
    embeds: bool = False
    """Whether the hidden state of the prompt's last token is wanted."""
    allowed_token_ids: bytes = b""
    """As native int32. If there are any, no other token can be picked."""
    thinking: ThinkingBudget | None = None


class Submission(Struct, frozen=True):
    """One sequence to generate. `Intake` has checked every field, so the engine trusts them."""

    request_id: int
    prompt: bytes
    """Token ids as native int32."""
    max_tokens: int
    """Already cut to what fits in the context and the pool. With 0, the one event has no token."""
    stop_token_ids: frozenset[int] = frozenset()
    """Includes the model's EOS ids, unless the request ignores them."""
    sampling: Sampling = Sampling()
    salt: bytes = b""
    priority: int = 0
    """Lower runs first."""
    prediction: bytes = b""
    """What the client expects the reply to be, in the form of `prompt`. Only a source of drafts."""
    message_ends: list[int] = []
    shared_ends: list[int] = []
    """For a hybrid model: how many tokens of the prompt come up to the end of each message, and of
    each other part that later prompts are likely to share."""
    tenant: int = 0
    """Its index in the scheduler's weights."""

    @property
    def prompt_length(self) -> int:
        return len(self.prompt) // _BYTES_PER_TOKEN


class Logprobs(Struct, array_like=True):
    token: TokenLogprob | None = None
    prompt: list[TokenLogprob] = []
    """Sent only with the reply's first token."""
    labels: list[float] = []


class TokenEvent(Struct, array_like=True, gc=False):
    """What one step did for one request. An aborted request gets no last event."""

    request_id: int
    token_id: int | None
    """None if the request ends without a new token. A stop token is reported like any other."""
    cached_tokens: int
    finish_reason: FinishReason | None = None
    error: str | None = None
    logprobs: Logprobs | None = None
    admitted_at: float | None = None
    """Sent only with the first token. On `time.monotonic`, which processes share."""
    is_bad_request: bool = False
    """The error is the request's own, such as a schema that turns out too hard to enforce."""
    embedding: bytes | None = None
    """The last token's hidden state after the final norm, as native float32."""
    matched_tokens: int | None = None
    """With the first token: those that had pages in the pool, if the request could use any."""


class CacheChange(Struct, array_like=True, gc=False):
    """Whole pages have entered or left the cache."""

    kind: Literal["stored", "removed", "cleared"]
    hashes: list[int] = []
    parent: int | None = None
    """The hash of the page before the stored ones."""
    tokens: bytes = b""


class Vocabulary(Struct, frozen=True):
    """What grammars need to know of the tokenizer."""

    tokenizer_json: str
    eos_ids: list[int]


class EngineInfo(Struct, frozen=True):
    """What start-up decided."""

    backend: str
    device: str
    dtype: str
    vocab_size: int
    max_model_len: int
    kv_cache_tokens: int
    block_size: int
    quantized_bits: float | None = None
    """The bits of an average weight, if the weights run quantized. Otherwise they are `dtype`."""
    integer_cache: str | None = None
    """The type of the KV cache, unless that is `dtype`."""
    why_no_logits: str | None = None
    head_labels: tuple[int, ...] = ()
    """The tokens whose logits can be compared with each other, in spite of `why_no_logits`."""
    why_no_embeddings: str | None = None
    embedding_size: int = 0
    states: int = 0
    """For a hybrid model, how many it has room for."""
    state_bytes: int = 0
    window_tokens: int = 0
    """How many the layers with a window have room for, if that is fewer than `kv_cache_tokens`."""

    @property
    def takes_checkpoints(self) -> bool:
        return bool(self.states or self.window_tokens)


class TierStats(Struct):
    """Of a tier below the pool. Bytes and times are those of rank 0."""

    hit_tokens: int = 0
    read_bytes: int = 0
    read_seconds: float = 0
    written_bytes: int = 0
    write_seconds: float = 0
    dropped_pages: int = 0
    """Pages that were not stored, because the tier was behind or failed."""
    stored_bytes: int = 0


class DraftStats(Struct):
    drafts: int = 0
    drafted_tokens: int = 0
    accepted_by_position: list[int] = []
    """How many drafts had their first token accepted, their second, and so on."""


class StateStats(Struct, frozen=True, kw_only=True):
    checkpoints: int
    unresumable_tokens: int
    """Tokens that matched cached pages, and were computed again for lack of a checkpoint."""


class EngineStats(Struct, frozen=True):
    waiting: int
    running: int
    used_pages: int
    """Pages that running requests hold. Cached pages that can be evicted count as free."""
    total_pages: int
    preemptions: int
    free_pages: int = 0
    """Those that hold nothing."""
    evicted_pages: int = 0
    admitted_oldest: int = 0
    admitted_greedy: int = 0
    """Admissions that overtook an older request."""
    queried_tokens: int = 0
    hit_tokens: int = 0
    computed_tokens: int = 0
    """Shows progress during a long prefill, which has no events."""
    oldest_arrival: float | None = None
    """When the oldest waiting request arrived, on `time.monotonic`."""
    tiers: dict[str, TierStats] = {}
    """Those of "host" and "disk" that are in use."""
    drafts: DraftStats | None = None
    """None without speculation."""
    states: StateStats | None = None
    """None unless the model is hybrid."""
