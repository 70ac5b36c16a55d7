"""Which tokens a request's grammar allows next, as packed bits."""

from contextlib import suppress

from llguidance import LLMatcher

from klpm.engine.errors import InvalidRequestError
from klpm.engine.scheduling.request import Request
from klpm.kernels.arithmetic import round_up
from klpm.kernels.sampling.edits import MASK_BITS

_MAX_REASON_LENGTH = 300
_BYTE_BITS = 8


class GrammarMasks:
    """Like the counts of penalties, it only ever catches up with the committed tokens."""

    def __init__(self, matcher: LLMatcher, prompt_length: int, vocab_size: int) -> None:
        self._matcher = matcher
        self._consumed = prompt_length
        self._mask_bytes = round_up(vocab_size, MASK_BITS) // _BYTE_BITS
        self._after_draft: list[bytearray] = []
        """The mask after each token of this step's draft."""

    def mask_at(self, request: Request, position: int) -> bytearray:
        """For the token at `position`, in the form that kernels/sampling/edits.py describes."""
        drafted = position - len(request.tokens)
        if drafted >= 0:
            return self._after_draft[drafted]
        self._catch_up(request, position)
        return _mask(self._matcher, request.stop_token_ids, self._mask_bytes)

    def forced(self, request: Request) -> list[int]:
        """The tokens that must come from the request's placeholder on."""
        self._catch_up(request, len(request.tokens) - 1)
        return self._matcher.compute_ff_tokens()

    def allow(self, request: Request, draft: list[int]) -> int:
        """Makes the masks for a draft, as far as the grammar allows it. Returns how far that is."""
        self._catch_up(request, len(request.tokens) - 1)
        self._after_draft = []
        allowed = draft[: self._matcher.validate_tokens(draft)]
        if allowed:
            ahead = self._matcher.deep_copy()  # Some grammars cannot take tokens back.
            with suppress(InvalidRequestError):  # It is raised again if the reply gets there.
                for token in allowed:
                    ahead.consume_token(token)
                    self._after_draft.append(_mask(ahead, request.stop_token_ids, self._mask_bytes))
        return len(self._after_draft)

    def _catch_up(self, request: Request, position: int) -> None:
        for token in request.tokens[self._consumed : position]:
            self._matcher.consume_token(token)
        self._consumed = position


def allows(mask: bytearray, token: int) -> bool:
    byte, bit = divmod(token, _BYTE_BITS)
    return bool(mask[byte] & (1 << bit))


def _mask(matcher: LLMatcher, stop_token_ids: frozenset[int], size: int) -> bytearray:
    mask = bytearray(matcher.compute_bitmask()[:size].ljust(size, b"\0"))
    if matcher.is_error():
        reason = matcher.get_error().splitlines()[0][:_MAX_REASON_LENGTH]
        raise InvalidRequestError(f"the schema cannot be enforced: {reason}")
    if not matcher.is_accepting():  # A stop token there would end an unfinished value.
        for token in stop_token_ids:
            byte, bit = divmod(token, _BYTE_BITS)
            if byte < size:
                mask[byte] &= ~(1 << bit)
    if mask == bytes(size):
        raise InvalidRequestError("the schema and stop_token_ids leave no token to pick")
    return mask
