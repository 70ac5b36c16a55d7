"""Reranking and embeddings: values against transformers, prompts and refusals on a script."""

from urllib.error import HTTPError

import numpy as np
import openai
import pytest
import torch
from transformers import AutoModel, AutoTokenizer

from klpm.engine.loading.pooling import Retrieval
from klpm.engine.text.tokenizer.tokenizer import load_tokenizer
from klpm.server.openai.retrieval.reranking import Reranker
from klpm.server.openai.schemas import RerankBody
from support.models import edit_json, save_as_gguf, save_tiny_embedder
from support.oracle import load_oracle
from support.retrieval import save_modules
from support.server import running_server, wait_until

TASK = (
    "Judge whether the Document meets the requirements based on the Query and the Instruct "
    'provided. Note that the answer can only be "yes" or "no".'
)
SEARCH = "Given a web search query, retrieve relevant passages that answer the query"
THINKING_TEMPLATE = (
    "{% for m in messages %}<|im_start|>{{ m.role }}\n{{ m.content }}<|im_end|>\n{% endfor %}"
    "<|im_start|>assistant\n{% if enable_thinking is false %}{{ '<think>\n\n</think>\n\n' }}"
    "{% endif %}"
)
QUERY = "the capital of France"
DOCUMENTS = ["red and green", "Paris is the capital of France", "", "blue 123"]
RERANK = {"query": "q", "documents": ["d"]}


def published_prompt(document, instruction=SEARCH):
    """As Qwen3-Reranker's authors write it."""
    return (
        f"<|im_start|>system\n{TASK}<|im_end|>\n<|im_start|>user\n<Instruct>: {instruction}\n"
        f"<Query>: {QUERY}\n<Document>: {document}<|im_end|>\n"
        "<|im_start|>assistant\n<think>\n\n</think>\n\n"
    )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = save_tiny_embedder(tmp_path_factory.mktemp("retriever"), tokenizer=318)
    tokenizer = AutoTokenizer.from_pretrained(folder)
    tokenizer.add_tokens(["yes", "no"])
    tokenizer.chat_template = THINKING_TEMPLATE
    tokenizer.save_pretrained(folder)
    return folder


@pytest.fixture(scope="module")
def server(folder):
    flags = ["--dtype", "float32", "--kv-cache-tokens", "4096", "--served-model-name", "tiny"]
    with running_server(folder, *flags) as server:
        yield server


@pytest.fixture
def client(server):
    with openai.OpenAI(base_url=f"{server.url}/v1", api_key="none", max_retries=0) as client:
        yield client


def prompt_ids(folder, documents, instruction=SEARCH):
    texts = [published_prompt(document, instruction) for document in documents]
    return AutoTokenizer.from_pretrained(folder)(texts, add_special_tokens=False).input_ids


@torch.no_grad()
def expected_scores(folder, prompts):
    labels = AutoTokenizer.from_pretrained(folder).convert_tokens_to_ids(["no", "yes"])
    model = load_oracle(folder)
    return [model(torch.tensor([p])).logits[0, -1, labels].softmax(0)[1].item() for p in prompts]


@torch.no_grad()
def expected_embedding(folder, token_ids, dimensions=None):
    hidden = AutoModel.from_pretrained(folder)(torch.tensor([token_ids])).last_hidden_state
    return torch.nn.functional.normalize(hidden[0, -1, :dimensions], dim=0)


def test_scores_equal_transformers_and_the_query_is_computed_once(server, folder):
    prompts = prompt_ids(folder, DOCUMENTS)
    scores = expected_scores(folder, prompts)
    body = {"query": QUERY, "documents": DOCUMENTS, "cache_salt": "once"}
    cold, warm = server.post("/v1/rerank", body), server.post("/rerank", body)
    for reply in (cold, warm):
        assert reply["results"] == [
            {
                "index": index,
                "relevance_score": pytest.approx(scores[index], abs=1e-4),
                "document": {"text": DOCUMENTS[index]},
            }
            for index in np.argsort(scores)[::-1]
        ]
    tokens = sum(map(len, prompts))
    shared = [len(set(column)) == 1 for column in zip(*prompts, strict=False)].index(False)
    assert cold["usage"]["total_tokens"] == cold["meta"]["tokens"]["input_tokens"] == tokens
    cached = cold["usage"]["prompt_tokens_details"]["cached_tokens"]
    assert 3 * (shared - shared % 16) <= cached <= 3 * shared
    assert warm["meta"]["cached_tokens"] == tokens - len(DOCUMENTS)
    salted = server.post("/rerank", body | {"documents": DOCUMENTS[:1], "cache_salt": "other"})
    assert salted["meta"]["cached_tokens"] == 0


def test_a_gguf_with_only_two_rows_of_its_head_reranks(folder, tmp_path):
    yes, no = AutoTokenizer.from_pretrained(folder).convert_tokens_to_ids(["yes", "no"])
    rows = load_oracle(folder).lm_head.weight.detach()[[yes, no]].numpy()
    metadata = {"qwen3.pooling_type": 4, "qwen3.classifier.output_labels": ["yes", "no"]}
    tokens = AutoTokenizer.from_pretrained(folder).convert_ids_to_tokens(list(range(320)))
    file = save_as_gguf(
        folder,
        tmp_path / "reranker.gguf",
        metadata=metadata | {"tokenizer.ggml.tokens": tokens},
        tensors={"cls.output.weight": rows},
    )
    flags = ["--tokenizer", folder, "--dtype", "float32", "--kv-cache-tokens", "4096"]
    with running_server(file, *flags) as server:
        results = server.post("/v1/rerank", {"query": QUERY, "documents": DOCUMENTS})["results"]
        for path, body in [
            ("/v1/completions", {"prompt": "Hello"}),
            ("/v1/score", {"query": "a", "items": ["b"], "label_token_ids": [yes, no]}),
        ]:
            with pytest.raises(HTTPError) as refusal:
                server.post(path, body)
            assert b"can only rerank" in refusal.value.read()
    scores = [result["relevance_score"] for result in sorted(results, key=lambda r: r["index"])]
    assert scores == pytest.approx(expected_scores(folder, prompt_ids(folder, DOCUMENTS)), abs=1e-4)


def test_the_options_of_a_ranking(server, folder):
    body = {
        "query": QUERY,
        "documents": [{"text": " red green blue" * 999}, {"text": " the"}, " blue red é"],
        "instruction": "Find colours",
        "max_tokens_per_doc": 4,  # The last document's fourth token is half of a character.
        "top_n": 2,
        "return_documents": False,
    }
    prompts = prompt_ids(folder, [" red green blue red", " the", " blue red "], "Find colours")
    scores = expected_scores(folder, prompts)
    reply = server.post("/v2/rerank", body)
    assert reply["usage"]["prompt_tokens"] == sum(map(len, prompts))
    assert reply["results"] == [
        {"index": index, "relevance_score": pytest.approx(scores[index], abs=1e-4)}
        for index in np.argsort(scores)[::-1][:2]
    ]
    assert server.post("/v2/rerank", body | {"documents": []})["results"] == []


@pytest.mark.parametrize(
    "options", [{}, {"encoding_format": "float"}, {"dimensions": 10}, {"dimensions": 64}]
)
def test_embeddings_equal_transformers(client, folder, options):
    tokenizer = AutoTokenizer.from_pretrained(folder)
    prompts = tokenizer(DOCUMENTS).input_ids
    assert all(prompt[-1] == tokenizer.eos_token_id for prompt in prompts)
    expected = [expected_embedding(folder, p, options.get("dimensions")) for p in prompts]
    for given, count in [(DOCUMENTS, 4), (prompts, 4), (DOCUMENTS[0], 1), (prompts[0], 1)]:
        reply = client.embeddings.create(model="tiny", input=given, **options)
        assert [entry.index for entry in reply.data] == list(range(count))
        assert reply.usage.prompt_tokens == sum(map(len, prompts[:count]))
        np.testing.assert_allclose([e.embedding for e in reply.data], expected[:count], atol=1e-5)


def test_truncation_keeps_the_start_and_the_tokens_that_end_every_prompt(server, folder):
    text, tokenizer = " red green blue" * 3000, AutoTokenizer.from_pretrained(folder)
    reply = server.post("/v1/embeddings", {"input": text, "truncate_prompt_tokens": 9})
    expected = expected_embedding(folder, [*tokenizer(text).input_ids[:8], tokenizer.eos_token_id])
    np.testing.assert_allclose(reply["data"][0]["embedding"], expected, atol=1e-5)
    (short,) = prompt_ids(folder, [" red green"])
    body = {"query": QUERY, "documents": [text], "truncate_prompt_tokens": len(short)}
    (result,) = server.post("/rerank", body)["results"]
    assert result["relevance_score"] == pytest.approx(expected_scores(folder, [short])[0], abs=1e-4)


def test_as_many_inputs_as_openai_takes(client):
    assert len(client.embeddings.create(model="tiny", input=[[5]] * 2048).data) == 2048


def test_more_dimensions_than_the_model_has_are_refused(client):
    with pytest.raises(openai.BadRequestError, match="dimensions must be at most 64"):
        client.embeddings.create(model="tiny", input="red", dimensions=65)


@pytest.mark.parametrize(
    ("template", "expected"),
    [
        (
            "{% for m in messages if m.role != 'system' %}[{{ m.content }}]{% endfor %}",
            f"[{TASK}\n\n<Instruct>: i\n<Query>: q\n<Document>: d]",
        ),
        (
            "{{ raise_exception('no') if messages[0].role == 'system' }}{{ messages[0].content }}",
            f"{TASK}\n\n<Instruct>: i\n<Query>: q\n<Document>: d",
        ),
        (
            "{% for m in messages %}{{ '!' if m.role == 'document' }}{{ m.content }};{% endfor %}",
            "i;q;!d;",
        ),
    ],
    ids=["drops system", "refuses system", "takes pairs"],
)
def test_other_templates_and_a_client_that_leaves(api_with, demo_gguf, template, expected):
    api = api_with(load_tokenizer(demo_gguf, template))
    body = RERANK | {"query": "q and more", "max_tokens_per_query": 1, "instruction": "i"}
    connection = api.send("/v1/rerank", body)
    wait_until(lambda: api.engine.added)
    assert api.tokenizer.decode(memoryview(api.engine.last.prompt).cast("i")) == expected
    connection.close()
    wait_until(lambda: api.engine.aborted)


@torch.no_grad()
def test_a_reranker_is_scored_on_its_own_labels_and_prompt(tmp_path):
    template = (
        "{% for m in messages %}{{ '!' if m.role == 'document' }}{{ m.content }};{% endfor %}"
        "{{ 'reply' if add_generation_prompt }}"
    )
    edit_json(save_tiny_embedder(tmp_path) / "tokenizer_config.json", chat_template=template)
    save_modules(
        tmp_path,
        {"LogitScore": {"true_token_id": 70, "false_token_id": 50}},
        model={"prompts": {"query": "Find"}, "default_prompt_name": "query"},
        inputs={"transformer_task": "text-generation", "modality_config": {"message": {}}},
    )
    with running_server(tmp_path, "--dtype", "float32", "--kv-cache-tokens", "512") as server:
        (result,) = server.post("/v1/rerank", RERANK)["results"]
    prompt = AutoTokenizer.from_pretrained(tmp_path).encode("Find;q;!d;", add_special_tokens=False)
    logits = load_oracle(tmp_path)(torch.tensor([prompt])).logits[0, -1]
    expected = (logits[70] - logits[50]).sigmoid().item()
    assert result["relevance_score"] == pytest.approx(expected, abs=1e-4)


def test_a_score_that_the_model_would_compute_differently_is_refused(api_with, demo_tokenizer):
    yes, no = (demo_tokenizer.encode(answer)[0] for answer in ("yes", "no"))
    for retrieval, words in [
        (Retrieval(labels=(no, yes)), "labels other than yes and no"),
        (Retrieval(why_no_reranking="a Dense module"), "a Dense module"),
    ]:
        status, reply = api_with(retrieval=retrieval).call("/v1/rerank", RERANK)
        assert status == 400 and words in reply["error"]["message"]


def test_a_long_document_is_cut_before_the_end_of_the_template(api_with, demo_tokenizer):
    labels = tuple(demo_tokenizer.encode(answer)[0] for answer in ("yes", "no"))
    reranker = Reranker(api_with(retrieval=Retrieval(labels=labels, max_tokens=90)).service)
    body = RerankBody(query="q", documents=["word " * 100, "word"])
    long, short = reranker.scoring_request(body).items
    assert len(short) < len(long) == 90
    text = demo_tokenizer.decode(long, skip_special_tokens=False)
    assert text.endswith(" word<|im_end|>\n<|im_start|>assistant\n")


def test_yes_and_no_must_be_single_tokens(api_with, tiny_model):
    status, reply = api_with(load_tokenizer(tiny_model)).call("/v1/rerank", RERANK)
    assert status == 400 and "'yes' is 3 tokens" in reply["error"]["message"]


def test_every_route_needs_the_key(api_with):
    api = api_with(api_key="secret")
    for path in ("/rerank", "/v1/rerank", "/v2/rerank", "/v1/embeddings"):
        status, reply = api.call(path, RERANK)
        assert (status, reply["error"]["code"]) == (401, "invalid_api_key")


@pytest.mark.parametrize(
    ("path", "body", "param", "words"),
    [
        ("/rerank", RERANK | {"documents": [{"image": "x"}]}, "documents.0", "text"),
        ("/rerank", RERANK | {"documents": ["d"] * 1025}, "documents", "1024"),
        ("/rerank", RERANK | {"documents": ["word " * 99]}, "documents", "too long"),
        ("/rerank", {"query": "q" * 40000, "documents": [""] * 1000}, "documents", "limit"),
        ("/rerank", RERANK | {"max_chunks_per_doc": 2}, "max_chunks_per_doc", "not supported"),
        ("/rerank", RERANK | {"top_n": -1}, "top_n", "0"),
        ("/v1/embeddings", {"input": []}, "input", "empty"),
        ("/v1/embeddings", {"input": [[1], [10**9]]}, "input", "token ids"),
        ("/v1/embeddings", {"input": ["a"] * 2049}, "input", "2048"),
        ("/v1/embeddings", {"input": ["a", "word " * 99]}, "input", "(at index 1)"),
        ("/v1/embeddings", {"input": ["a", "b", ""]}, "input", "empty (at index 2)"),
        ("/rerank", RERANK | {"truncate_prompt_tokens": 0}, "truncate_prompt_tokens", "-1"),
        ("/v1/embeddings", {"input": "a", "dimensions": 0}, "dimensions", "1"),
        ("/v1/embeddings", {"input": "a", "dimensions": 99_999}, "dimensions", "at most"),
    ],
)
def test_bad_input_is_named_and_reaches_no_engine(api, path, body, param, words):
    status, reply = api.call(path, body)
    assert (status, reply["error"]["param"]) == (400, param)
    assert words in reply["error"]["message"] and not api.engine.added
