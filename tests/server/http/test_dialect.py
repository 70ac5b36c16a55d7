"""A made-up dialect, served beside OpenAI's with no change to the rest of the server."""

import json

import pytest
from pydantic import BaseModel

from klpm.engine import SamplingParams
from klpm.engine.frontend.requests import GenerationRequest
from klpm.engine.text.replies.parts import text_in
from klpm.server.dialects import DIALECTS
from klpm.server.http.dialect import Dialect, Encoder, Job, Route
from klpm.server.http.fields import ModelRequest
from support.server import wait_until

KEY = {"X-Toy-Key": "sesame"}


class Question(ModelRequest):
    text: str
    crash: bool = False
    """Asks for a stream. The encoder writes none, so this fails after the work is submitted."""


class AnswerEncoder(Encoder):
    def whole(self, deltas, usage):
        answer = text_in(deltas[0].parts)
        return json.dumps({"answer": answer, "tokens": usage.generated_tokens}).encode()


class Oops(BaseModel):
    oops: str


def routes(service):
    def ask(body: Question, call):
        plain = GenerationRequest(prompt=body.text, params=SamplingParams())
        return Job(lambda: (service.prepare([plain]), AnswerEncoder()), stream=body.crash)

    return [Route("POST", "/toy/ask", ask)]


TOY = Dialect(
    routes=routes,
    path_prefixes=("/toy/",),
    read_key=lambda headers: headers.get(b"x-toy-key", b""),
    error_body=lambda error: json.dumps({"oops": error.message}).encode(),
    error_model=Oops,
)


@pytest.fixture
def toy(api_with):
    return api_with(dialects=(*DIALECTS, TOY), api_key="sesame", max_queued_requests=1)


def ask(api, body, headers=KEY):
    return api.read(api.send("/toy/ask", body, headers))


def test_it_has_its_own_replies_errors_and_key(toy):
    toy.say("Hello", " there")
    assert ask(toy, {"text": "x"}) == (200, {"answer": "Hello there", "tokens": 3})
    assert ask(toy, {}) == (400, {"oops": "text is required"})
    assert ask(toy, {"text": ""}) == (400, {"oops": "the prompt is empty"})
    assert ask(toy, {"text": "x"}, {}) == (401, {"oops": "the API key is missing or wrong"})
    status, reply = toy.read(toy.send("/v1/completions", {"prompt": "x"}, KEY))
    assert (status, reply["error"]["code"]) == (401, "invalid_api_key")


def test_work_is_aborted_if_no_response_is_made(toy):
    assert ask(toy, {"text": "x", "crash": True})[0] == 500
    wait_until(lambda: toy.engine.aborted)
    toy.say("Hello")
    assert ask(toy, {"text": "x"})[0] == 200  # The backlog's one place is free again.
