"""Fixtures that serve a scripted engine over a real socket."""

from contextlib import ExitStack

import pytest

from klpm.engine.text.tokenizer.tokenizer import load_tokenizer
from support.scripted import scripted_server


@pytest.fixture(scope="module")
def demo_tokenizer(demo_gguf):
    return load_tokenizer(str(demo_gguf), None)


@pytest.fixture(scope="module")
def shared_api(demo_tokenizer):
    with scripted_server(demo_tokenizer, context=64) as harness:
        yield harness


@pytest.fixture
def api(shared_api):
    """A server with a context of 64 tokens that answers "Hello there"."""
    shared_api.say("Hello", " there")
    return shared_api


@pytest.fixture
def own_api(demo_tokenizer):
    """A server with a long context, which the test may break."""
    with scripted_server(demo_tokenizer, context=2**20) as harness:
        yield harness


@pytest.fixture
def api_with(demo_tokenizer):
    """Starts a server with these options, and with another tokenizer if one is given."""
    with ExitStack() as stack:

        def start(tokenizer=demo_tokenizer, **options):
            return stack.enter_context(scripted_server(tokenizer, 8192, **options))

        yield start
