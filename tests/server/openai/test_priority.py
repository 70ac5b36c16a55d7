import json
import urllib.error

import pytest

from support.server import running_server

BODIES = {
    "/v1/completions": {"prompt": ["a", "b"], "max_tokens": 1},
    "/v1/chat/completions": {"messages": [{"role": "user", "content": "hi"}], "max_tokens": 1},
    "/v1/score": {"query": "a", "items": ["b", "c"], "label_token_ids": [5]},
}


@pytest.mark.parametrize("path", BODIES)
@pytest.mark.parametrize("priority", [None, 7, -(2**63), 2**63 - 1])
def test_a_priority_reaches_the_engine(api, path, priority):
    api.call(path, BODIES[path] | {"priority": priority})
    assert {submission.priority for submission in api.engine.added.values()} == {priority or 0}


def test_a_server_with_a_fixed_k_refuses_priorities(tiny_model):
    with running_server(tiny_model, "--k", "2") as server:
        for path, body in BODIES.items():
            assert server.post(path, body | {"priority": 0})
            with pytest.raises(urllib.error.HTTPError) as refusal:
                server.post(path, body | {"priority": 1})
            error = json.load(refusal.value)["error"]
            assert (refusal.value.code, error["param"]) == (400, "priority")
            assert "--k auto" in error["message"]
