"""Turns tokens into text one at a time, at a constant cost for each."""

import codecs
from collections.abc import Sequence

from klpm.engine.text.tokenizer.tokenizer import Tokenizer

_LONGEST_PARTIAL_CHARACTER = 3
_LOOK_BACK = 64
"""How many tokens at the end of a prompt are searched for its last bytes of text."""


class Detokenizer:
    """The decoded prompt, followed by these pieces, equals prompt and reply decoded together.

    It works on bytes, so a character is sent once it is whole, and U+FFFD stands only for bytes
    that can never become one.
    """

    def __init__(
        self,
        tokenizer: Tokenizer,
        prompt: Sequence[int],
        skip_special_tokens: bool = True,
        visible: frozenset[int] = frozenset(),
    ) -> None:
        """The `visible` tokens are never skipped."""
        self._visible = visible
        self._tokenizer = tokenizer
        self._skip = skip_special_tokens
        self._utf8 = codecs.getincrementaldecoder("utf-8")(errors="replace")
        tail = b""
        for token_id in reversed(prompt[-_LOOK_BACK:]):
            tail = tokenizer.token_bytes(token_id, skip_special_tokens=True) + tail
            if len(tail) >= _LONGEST_PARTIAL_CHARACTER or tokenizer.vocab_size is None:
                break
        self._utf8.decode(tail)  # A prompt of token ids can end inside a character.
        self._drop_space = tokenizer.adds_leading_space and not tail

    def feed(self, token_id: int) -> str:
        skip = self._skip and token_id not in self._visible
        data = self._tokenizer.token_bytes(token_id, skip_special_tokens=skip)
        if data and self._drop_space:
            data = data.removeprefix(b" ")
            self._drop_space = False
        return self._utf8.decode(data)

    def flush(self) -> str:
        """U+FFFD if the tokens ended inside a character."""
        return self._utf8.decode(b"", final=True)
