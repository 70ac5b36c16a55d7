"""Finds the places in a prompt from which later prompts are likely to go on differently.

A hybrid or windowed model takes checkpoints there. A wrong place costs only a checkpoint, so the
prompt's text is simply searched, whatever its template has done.
"""

from bisect import bisect_right
from collections.abc import Collection, Sequence
from itertools import accumulate

import numpy as np

from klpm.engine.frontend.requests import Chat
from klpm.engine.text.chat.messages import plain_messages, without_billing_line
from klpm.engine.text.tokenizer.tokenizer import Tokenizer

_MOST_MARKS = 8
"""Each is a search of the whole prompt. Anthropic's API allows four."""


def message_ends(prompt: bytes, eos_token_ids: Collection[int]) -> list[int]:
    """Templates end each message with the token that would end a reply."""
    (positions,) = np.isin(np.frombuffer(prompt, np.int32), list(eos_token_ids)).nonzero()
    return (positions + 1).tolist()


def shared_ends(chat: Chat, token_ids: Sequence[int], tokenizer: Tokenizer) -> list[int]:
    """The end of each text that the client has marked, and of the tools if they come first."""
    if not (chat.tools or chat.cache_marks):
        return []
    spellings = {token: tokenizer.token_bytes(token) for token in set(token_ids)}
    pieces = [spellings[token] for token in token_ids]
    text, offsets = b"".join(pieces), []
    if chat.tools:
        first = plain_messages(chat.messages[:2])[0]
        offsets.append(text.find(_trimmed(first["content"])))
    for mark in map(_trimmed, chat.cache_marks[-_MOST_MARKS:]):
        if mark and mark in text:
            offsets.append(text.rfind(mark) + len(mark))
    token_ends = list(accumulate(map(len, pieces)))
    return [bisect_right(token_ends, offset) for offset in offsets if offset > 0]


def _trimmed(text: str) -> bytes:
    return without_billing_line(text).strip().encode(errors="replace")
