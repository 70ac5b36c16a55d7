import random

import openai
import pytest

from klpm.engine import limits
from klpm.server.openai.responses.store import ResponseStore, StoredResponse


def test_the_store_keeps_the_most_recently_used_that_fit():
    rng = random.Random(0)
    store = ResponseStore(max_responses=5, max_bytes=3000)
    kept = []
    for step in range(2000):
        id = str(rng.randint(max(0, step - 20), step))
        found = next((entry for entry in kept if entry[0] == id), None)
        action = rng.choice(["add", "add", "get", "delete"])
        if action == "add":
            body = b"x" * rng.choice([1, 1, 1, 500, 1500, 4000])
            response = StoredResponse(body=body, history=(b"{}",), output={"a": b"{}"})
            store.add(str(step), response)
            if len(body) < 3000:
                kept.append((str(step), response))
            while len(kept) > 5 or sum(response.size for _, response in kept) > 3000:
                del kept[0]
        elif action == "get":
            assert store.get(id) is (found and found[1])
            kept.sort(key=lambda entry: entry is found)
        else:
            assert store.delete(id) == bool(found)
            kept = [entry for entry in kept if entry is not found]


def test_the_size_counts_every_piece():
    big = b"x" * 1000
    assert 3000 < StoredResponse(body=big, history=(big,), output={"a": big}).size < 4000


@pytest.mark.parametrize("stream", [False, True])
def test_get_and_delete(api, stream):
    responses = api.client.responses
    reply = responses.create(input="hi", stream=stream, metadata={"a": "b"})
    response = list(reply)[-1].response if stream else reply
    assert responses.retrieve(response.id).to_dict() == response.to_dict()
    assert response.metadata == {"a": "b"}
    with pytest.raises(openai.BadRequestError, match="stream is not supported"):
        responses.retrieve(response.id, stream=True)
    responses.delete(response.id)
    for action in (responses.retrieve, responses.delete):
        with pytest.raises(openai.NotFoundError, match=response.id):
            action(response.id)


def test_store_false_stores_nothing(api):
    responses = api.client.responses
    response = responses.create(input="hi", store=False)
    with pytest.raises(openai.NotFoundError):
        responses.retrieve(response.id)
    with pytest.raises(openai.BadRequestError, match="previous response with id"):
        responses.create(input="hi", previous_response_id=response.id)
    with pytest.raises(openai.BadRequestError, match="item with id"):
        responses.create(input=[{"type": "item_reference", "id": response.output[0].id}])


def test_a_client_cannot_choose_an_id(api):
    headers = {"X-Request-Id": "chosen"}
    ids = {api.client.responses.create(input="hi", extra_headers=headers).id for _ in range(2)}
    assert len(ids) == 2 and "chosen" not in "".join(ids)


def test_stored_items_count_towards_the_limits(api, monkeypatch):
    responses = api.client.responses
    response = responses.create(input="hi")
    monkeypatch.setattr(limits, "MAX_MESSAGES", 2)
    with pytest.raises(openai.BadRequestError, match="input has 3 items"):
        responses.create(input="hi", previous_response_id=response.id)
    monkeypatch.undo()
    monkeypatch.setattr(limits, "MAX_BODY_BYTES", 1000)
    with pytest.raises(openai.BadRequestError, match="bytes of stored items"):
        responses.create(input=[{"id": response.output[0].id}] * 10)
