"""Which tokens a request's grammar allows next, as packed bits."""

from llguidance import LLMatcher

from klpm.engine.errors import InvalidRequestError
from klpm.engine.scheduling.request import Request
from klpm.kernels.arithmetic import round_up
from klpm.kernels.edits import MASK_BITS

_MAX_REASON_LENGTH = 300
_BYTE_BITS = 8


class GrammarMasks:
    """Like the counts of penalties, it only ever catches up with the committed tokens."""

    def __init__(self, matcher: LLMatcher, prompt_length: int, vocab_size: int) -> None:
        self._matcher = matcher
        self._consumed = prompt_length
        self._mask_bytes = round_up(vocab_size, MASK_BITS) // _BYTE_BITS

    def mask_at(self, request: Request, position: int) -> bytearray:
        """For the token at `position`, in the form that kernels/edits.py describes."""
        for token in request.tokens[self._consumed : position]:
            self._matcher.consume_token(token)
        self._consumed = position
        return _mask(self._matcher, request.stop_token_ids, self._mask_bytes)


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
