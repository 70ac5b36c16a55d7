"""Log-probabilities and echoed prompts, in the shapes of OpenAI's two APIs."""

from collections.abc import Sequence
from itertools import accumulate

from klpm.engine.outputs import TokenLogprob
from klpm.engine.protocol import Submission
from klpm.engine.text.detokenizer import Detokenizer
from klpm.engine.text.tokenizer import Tokenizer
from klpm.server.core.choice import Delta


def chat_logprobs(tokenizer: Tokenizer, delta: Delta) -> dict[str, object]:
    def describe(token_id: int, logprob: float) -> dict[str, object]:
        data = tokenizer.token_bytes(token_id)
        return {"token": _spell(tokenizer, token_id), "logprob": logprob, "bytes": list(data)}

    content = [
        describe(entry.token_id, entry.logprob)
        | {"top_logprobs": [describe(*pair) for pair in entry.top.items()]}
        for entry in delta.choice.reply.logprobs[delta.logprobs]
    ]
    return {"content": content, "refusal": None}


def completion_logprobs(
    tokenizer: Tokenizer, delta: Delta, prompt_offsets: list[int] | None
) -> dict[str, object]:
    """With `prompt_offsets`, the prompt comes first."""
    reply = delta.choice.reply
    entries = reply.logprobs[delta.logprobs]
    offsets = [delta.choice.echo_length + offset for offset in reply.offsets[delta.logprobs]]
    first = []
    if prompt_offsets is not None:
        first = [memoryview(delta.choice.submission.prompt).cast("i")[0]]
        entries, offsets = reply.prompt_logprobs + entries, prompt_offsets + offsets

    def top_of(entry: TokenLogprob) -> dict[str, float]:
        # The chosen token is always listed, and wins if two ids have one spelling.
        pairs = *entry.top.items(), (entry.token_id, entry.logprob)
        return {_spell(tokenizer, token_id): logprob for token_id, logprob in pairs}

    return {
        "tokens": [_spell(tokenizer, i) for i in first + [entry.token_id for entry in entries]],
        "token_logprobs": [None] * len(first) + [entry.logprob for entry in entries],
        "top_logprobs": [None] * len(first) + [top_of(entry) for entry in entries],
        "text_offset": offsets,
    }


def echo_of(
    tokenizer: Tokenizer, sent: str | Sequence[int], submission: Submission
) -> tuple[str, list[int]]:
    """The prompt's text, and where each of its tokens begins."""
    detokenizer = Detokenizer(tokenizer, [], skip_special_tokens=False)
    pieces = [detokenizer.feed(token) for token in memoryview(submission.prompt).cast("i")]
    if isinstance(sent, str) and not sent.startswith(pieces[0]):
        pieces[0] = ""  # The tokenizer added a BOS.
    offsets = [0, *accumulate(map(len, pieces[:-1]))]
    return sent if isinstance(sent, str) else "".join(pieces), offsets


def _spell(tokenizer: Tokenizer, token_id: int) -> str:
    data = tokenizer.token_bytes(token_id)
    try:
        return data.decode() or f"token_id:{token_id}"
    except UnicodeDecodeError:
        return "bytes:" + "".join(f"\\x{byte:02x}" for byte in data)
