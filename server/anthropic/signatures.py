"""The signatures of thinking blocks. They prove nothing, and they are not secret.

Clients send back only the blocks that have one. If the reasoning is left out of a block, its
signature carries it, so that the next prompt is the same either way.
"""

from base64 import b64decode, b64encode

_PREFIX = "klpm:"


def signature_for(omitted_reasoning: str) -> str:
    return _PREFIX + b64encode(omitted_reasoning.encode()).decode()


def reasoning_in(signature: str) -> str:
    """Empty if the signature is another server's, or is damaged."""
    if not signature.startswith(_PREFIX):
        return ""
    try:
        return b64decode(signature.removeprefix(_PREFIX), validate=True).decode()
    except ValueError:
        return ""
