from contextlib import ExitStack

import anthropic
import pytest


@pytest.fixture
def sdk_for():
    """Makes the official client for a server. It checks each reply against the SDK's types."""
    with ExitStack() as stack:

        def connect(api, **options):
            client = anthropic.Anthropic(
                base_url=f"http://127.0.0.1:{api.port}",
                max_retries=0,
                timeout=30,
                _strict_response_validation=True,
                **(options or {"api_key": "none"}),
            )
            return stack.enter_context(client)

        yield connect
