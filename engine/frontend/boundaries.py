"""Finds the parts of a chat in its prompt: its tools, its messages and what the client has marked.

A hybrid or windowed model takes checkpoints where they end, and a miss is explained by the part in
which it lies. A wrong place costs little, so the prompt's text is simply searched, whatever its
template has done.
"""

from bisect import bisect_right
from collections.abc import Collection, Iterator, Sequence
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
    """The end of each text or tool that is marked, and of all tools if they come first."""
    if not (chat.tools or chat.cache_marks):
        return []
    spellings = {token: tokenizer.token_bytes(token) for token in set(token_ids)}
    pieces = [spellings[token] for token in token_ids]
    text, offsets = b"".join(pieces), []
    if chat.tools:
        first = plain_messages(chat.messages[:2])[0]
        offsets.append(text.find(_trimmed(first["content"])))
    if chat.marked_tools:
        # A tool ends about where the next one's name begins.
        following = list(_starts_of_names(chat, text))[1:]
        marked = chat.marked_tools[-_MOST_MARKS:]
        offsets += [following[index] for index in marked if index < len(following)]
    for mark in map(_trimmed, chat.cache_marks[-_MOST_MARKS:]):
        if mark and mark in text:
            offsets.append(text.rfind(mark) + len(mark))
    token_ends = list(accumulate(map(len, pieces)))
    return [bisect_right(token_ends, offset) for offset in offsets if offset > 0]


def place_of(chat: Chat, token_ids: Sequence[int], tokenizer: Tokenizer, token: int) -> str | None:
    """Names the part that holds a token. None if that comes before them all."""
    text, before, through = (
        tokenizer.decode(token_ids[:end], skip_special_tokens=False).encode()
        for end in (None, token, token + 1)
    )
    names = _tool_names(chat)
    place, position = None, 0
    for index, piece in _texts_of(chat):
        start = text.find(piece, position)
        if start < 0:
            continue  # The template has dropped or changed it.
        if names and all(name in text[position:start] for name in names):
            names = []
            if position < len(before) and len(through) <= start:
                return "tools"
        if len(through) <= start:
            break
        place, position = f"messages[{index}]", start + len(piece)
    return place


def _tool_names(chat: Chat) -> list[bytes]:
    return [tool["function"]["name"].encode(errors="replace") for tool in chat.tools]


def _starts_of_names(chat: Chat, text: bytes) -> Iterator[int]:
    """Where the prompt lists each tool, up to the first that it lacks."""
    position = 0
    for name in _tool_names(chat):
        start = text.find(name, position)
        if start < 0:
            return
        yield start
        position = start + len(name)


def _texts_of(chat: Chat) -> Iterator[tuple[int, bytes]]:
    """Each comes with the index of its message, in the order in which templates write them."""
    messages = plain_messages(chat.messages)
    for index, message in enumerate(messages, start=len(chat.messages) - len(messages)):
        calls = [call["function"]["name"] for call in message.get("tool_calls", ())]
        for text in (message.get("reasoning_content"), message["content"], *calls):
            if piece := _trimmed(text or ""):
                yield index, piece


def _trimmed(text: str) -> bytes:
    return without_billing_line(text).strip().encode(errors="replace")
