"""Log-probabilities and echoed prompts, in the shapes of OpenAI's two APIs."""

from collections.abc import Sequence
from dataclasses import dataclass

from klpm.engine.frontend.choice import Delta
from klpm.engine.outputs import TokenLogprob
from klpm.engine.text.tokenizer.detokenizer import Detokenizer
from klpm.engine.text.tokenizer.tokenizer import Tokenizer
from klpm.server.http.dialect import Json


@dataclass(frozen=True, kw_only=True)
class Echo:
    """The prompt, as a completion repeats it."""

    text: str
    offsets: list[int]
    """Where in the text each token begins."""


def echo_of(tokenizer: Tokenizer, sent: str | Sequence[int], token_ids: Sequence[int]) -> Echo:
    """Builds the echo from the prompt as the client `sent` it, and as the model read it."""
    detokenizer = Detokenizer(tokenizer, prompt=[], skip_special_tokens=False)
    pieces = [detokenizer.feed(token_id) for token_id in token_ids]
    text = sent if isinstance(sent, str) else "".join(pieces)
    offsets, at = [], 0
    for token_id, piece in zip(token_ids, pieces, strict=True):
        offsets.append(at)
        if text.startswith(piece, at):
            at += len(piece)
        elif piece.startswith(" ") and text.startswith(piece[1:], at):
            at += len(piece) - 1  # The tokenizer added the space.
        elif tokenizer.token_bytes(token_id, skip_special_tokens=True):
            at = min(at + len(piece), len(text))  # It normalized the text, and did not add a BOS.
    return Echo(text=text, offsets=offsets)


def chat_logprobs(tokenizer: Tokenizer, entries: Sequence[TokenLogprob]) -> Json:
    def describe(token_id: int, logprob: float) -> Json:
        data = tokenizer.token_bytes(token_id)
        return {"token": _spell(tokenizer, token_id), "logprob": logprob, "bytes": list(data)}

    content = []
    for entry in entries:
        top = [describe(token_id, logprob) for token_id, logprob in entry.top.items()]
        content.append({**describe(entry.token_id, entry.logprob), "top_logprobs": top})
    return {"content": content, "refusal": None}


def completion_logprobs(
    tokenizer: Tokenizer, delta: Delta, echo: Echo | None, reply_start: int
) -> Json:
    """Returns a completion's `logprobs`, any echo first. `reply_start` is the echo's length."""
    tokens: list[str] = []
    token_logprobs: list[float | None] = []
    top_logprobs: list[dict[str, float] | None] = []
    entries = delta.logprobs or []
    offsets = [reply_start + offset for offset in delta.text_offsets]
    if echo is not None:
        # Nothing predicts the prompt's first token, so it has no log-probability.
        tokens.append(_spell(tokenizer, delta.prompt_token_ids[0]))
        token_logprobs.append(None)
        top_logprobs.append(None)
        entries = delta.prompt_logprobs + entries
        offsets = echo.offsets + offsets
    for entry in entries:
        token = _spell(tokenizer, entry.token_id)
        top = {_spell(tokenizer, token_id): logprob for token_id, logprob in entry.top.items()}
        top[token] = entry.logprob  # Always listed, and it wins if two ids have one spelling.
        tokens.append(token)
        token_logprobs.append(entry.logprob)
        top_logprobs.append(top)
    return {
        "tokens": tokens,
        "token_logprobs": token_logprobs,
        "top_logprobs": top_logprobs,
        "text_offset": offsets,
    }


def prompt_logprobs(tokenizer: Tokenizer, delta: Delta) -> list[dict[int, object] | None]:
    """Returns vLLM's `prompt_logprobs`. Its `rank` is null for a token outside the top ones."""
    positions: list[dict[int, object] | None] = [None]
    for entry in delta.prompt_logprobs:
        ranks = {token_id: rank for rank, token_id in enumerate(entry.top, start=1)}
        position: dict[int, object] = {}
        for token_id, logprob in {entry.token_id: entry.logprob, **entry.top}.items():
            position[token_id] = {
                "logprob": logprob,
                "rank": ranks.get(token_id),
                "decoded_token": _spell(tokenizer, token_id),
            }
        positions.append(position)
    return positions


def _spell(tokenizer: Tokenizer, token_id: int) -> str:
    data = tokenizer.token_bytes(token_id)
    try:
        return data.decode() or f"token_id:{token_id}"
    except UnicodeDecodeError:
        return "bytes:" + "".join(f"\\x{byte:02x}" for byte in data)
