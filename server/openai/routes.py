"""The routes of OpenAI's API, and those that vLLM adds to it."""

import time
from collections.abc import Mapping, Sequence

from msgspec import json

from klpm.engine.frontend.requests import GenerationRequest
from klpm.server.core.service import Lane, Service
from klpm.server.http.dialect import Call, Dialect, Job, Json, Prepared, Route, bearer_key
from klpm.server.openai import encoders, openapi, schemas, translation
from klpm.server.openai.responses.routes import response_routes
from klpm.server.openai.retrieval.routes import retrieval_routes


def _routes(service: Service) -> list[Route]:
    return [
        *_prompt_routes(service),
        *_model_routes(service),
        *response_routes(service),
        *retrieval_routes(service),
    ]


def _prompt_routes(service: Service) -> list[Route]:
    defaults = service.sampling_defaults

    def completions(body: schemas.CompletionRequest, call: Call) -> Job:
        def prepare() -> Prepared:
            requests = translation.completion_requests(body, defaults)
            return service.prepare(requests), encoders.CompletionEncoder(service, body, call.id)

        return Job(prepare, _lane(body), body.stream, body.return_cache_miss)

    def chat_completions(body: schemas.ChatRequest, call: Call) -> Job:
        def prepare() -> Prepared:
            request = translation.chat_request(body, defaults, service.separates_reasoning_in_chat)
            return service.prepare([request]), encoders.ChatEncoder(service, body, call.id)

        return Job(prepare, _lane(body), body.stream, body.return_cache_miss)

    def rendered(requests: Sequence[GenerationRequest], call: Call) -> list[Json]:
        prompts = service.prepare(requests).choices_by_prompt
        fields = {"request_id": call.id, "model": service.name}
        return [fields | {"token_ids": list(choices[0].prompt_token_ids)} for choices in prompts]

    def render_completions(body: schemas.CompletionRequest, call: Call) -> Job:
        def prepare() -> Prepared:
            return json.encode(rendered(translation.completion_requests(body, defaults), call))

        return Job(prepare, _lane(body))

    def render_chat(body: schemas.ChatRequest, call: Call) -> Job:
        def prepare() -> Prepared:
            request = translation.chat_request(body, defaults, service.separates_reasoning_in_chat)
            return json.encode(rendered([request], call)[0])

        return Job(prepare, _lane(body))

    def scoring_job(body: schemas.ScoreRequest, encoder: encoders.ScoreEncoder) -> Job:
        def prepare() -> Prepared:
            return service.prepare_scoring(translation.scoring_request(body)), encoder

        return Job(prepare, "score")

    def score(body: schemas.ScoreRequest, call: Call) -> Job:
        encoder = encoders.ScoreEncoder(model=service.name, apply_softmax=body.apply_softmax)
        return scoring_job(body, encoder)

    def generative_scoring(body: schemas.GenerativeScoringRequest, call: Call) -> Job:
        """`/v1/score`, as vLLM's clients know it."""
        encoder = encoders.GenerativeScoringEncoder(
            model=service.name,
            apply_softmax=body.apply_softmax,
            request_id=body.request_id or call.id,
        )
        return scoring_job(body, encoder)

    def tokenize(body: schemas.TokenizeRequest, call: Call) -> Job:
        def prepare() -> Prepared:
            tokens = service.tokenize(
                translation.prompt_to_tokenize(body),
                add_special_tokens=body.add_special_tokens is not False,
            )
            reply = {"tokens": tokens, "count": len(tokens), "max_model_len": service.max_model_len}
            return json.encode(reply)

        return Job(prepare, _lane(body))

    def detokenize(body: schemas.DetokenizeRequest, call: Call) -> Job:
        return Job(lambda: json.encode({"prompt": service.detokenize(body.tokens)}))

    return [
        Route("POST", "/v1/completions", completions, openapi.COMPLETION),
        Route("POST", "/v1/chat/completions", chat_completions, openapi.COMPLETION),
        Route("POST", "/v1/completions/render", render_completions),
        Route("POST", "/v1/chat/completions/render", render_chat),
        Route("POST", "/v1/score", score, openapi.SCORES),
        Route("POST", "/generative_scoring", generative_scoring),
        Route("POST", "/tokenize", tokenize),
        Route("POST", "/detokenize", detokenize),
    ]


def _lane(body: schemas.SamplingRequest | schemas.TokenizeRequest) -> Lane:
    has_schema = body.model_fields_set & {"tools", "response_format", "structured_outputs"}
    return "schema" if has_schema else "plain"


def _model_routes(service: Service) -> list[Route]:
    started = int(time.time())

    def model_card(name: str) -> Json:
        return {
            "id": name,
            "object": "model",
            "created": started,
            "owned_by": "klpm",
            "root": service.root,
            "max_model_len": service.max_model_len,
        }

    async def models() -> Json:
        return {"object": "list", "data": [model_card(name) for name in service.names]}

    async def retrieve_model(model: str) -> Json:
        # A folder's name can end in a slash, which the path has lost by now.
        by_path = {name.rstrip("/"): name for name in service.names}
        name = by_path.get(model, model)
        service.check_model(name)
        return model_card(name)

    return [
        Route("GET", "/v1/models", models),
        Route("GET", "/v1/models/{model:path}", retrieve_model),
    ]


def _read_key(headers: Mapping[bytes, bytes]) -> bytes:
    return bearer_key(headers) or headers.get(b"x-api-key", b"")


OPENAI = Dialect(
    routes=_routes, read_key=_read_key, error_body=encoders.error_body, error_model=openapi.Error
)
