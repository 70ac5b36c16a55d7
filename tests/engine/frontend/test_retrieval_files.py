"""What a model's files say about embeddings and reranking takes effect, or is refused."""

import shutil

import numpy as np
import pytest
from gguf import PoolingType
from transformers import AutoModel, AutoTokenizer

from klpm.engine import LLM, InvalidRequestError
from klpm.engine.frontend.description import describe
from klpm.engine.frontend.frontend import Frontend
from klpm.engine.frontend.requests import EmbeddingRequest
from klpm.engine.loading.pooling import read_retrieval
from klpm.engine.options import EngineOptions
from klpm.engine.protocol import EngineInfo
from support.models import edit_json, save_as_gguf, save_tiny_embedder
from support.retrieval import LAST_TOKEN, save_modules

TEXT = "Hello world"
PROMPTS = {"prompts": {"query": "Find: ", "document": None}, "default_prompt_name": "query"}
LABELS = {"true_token_id": 7, "false_token_id": 5}


@pytest.fixture(scope="module")
def embedder(tmp_path_factory):
    return save_tiny_embedder(tmp_path_factory.mktemp("embedder"), num_hidden_layers=1)


@pytest.fixture
def folder(embedder, tmp_path):
    return shutil.copytree(embedder, tmp_path / "model")


def gguf_of(folder, pooling):
    metadata = {
        "qwen3.pooling_type": int(pooling),
        "tokenizer.ggml.add_bos_token": False,
        "tokenizer.ggml.add_eos_token": True,
    }
    return save_as_gguf(folder, folder.parent / "model.gguf", metadata=metadata)


def embed(model, **fields):
    with LLM(model, dtype="float32", kv_cache_tokens=512) as llm:
        (choice,) = llm._frontend.prepare_embedding(EmbeddingRequest(inputs=[TEXT], **fields))
        llm._run([choice], progress=False)
    return np.frombuffer(choice.take_delta().embedding, np.float32)


def expected_embedding(folder):
    encoded = AutoTokenizer.from_pretrained(folder)(TEXT, return_tensors="pt")
    return AutoModel.from_pretrained(folder)(**encoded).last_hidden_state[0, -1].detach().numpy()


def prompts_of(model, *inputs):
    """Prepares a request for each input, with no engine."""
    described = describe(str(model), EngineOptions())
    frontend = Frontend(
        tokenizer=described.tokenizer,
        info=EngineInfo("none", "cpu", "float32", 320, 512, 512, 16),
        eos_token_ids=[],
        retrieval=described.retrieval,
    )
    requests = [EmbeddingRequest(inputs=[given]) for given in inputs]
    return [list(frontend.prepare_embedding(request)[0].prompt_token_ids) for request in requests]


def test_a_gguf_embeds_as_its_folder_does(folder, caplog):
    for model in (gguf_of(folder, PoolingType.LAST), save_modules(folder)):
        np.testing.assert_allclose(embed(model), expected_embedding(folder), atol=1e-4)
    assert "pooling" not in caplog.text


@pytest.mark.parametrize("mode", ["mean", "cls", "rank"])
def test_a_gguf_with_another_pooling_is_refused(folder, mode):
    with pytest.raises(InvalidRequestError, match=f"pooling_type {mode}"):
        embed(gguf_of(folder, PoolingType[mode.upper()]))


def test_a_model_that_names_no_pooling_is_warned_of_once(folder, caplog):
    for model in (folder, gguf_of(folder, PoolingType.NONE)):
        caplog.clear()
        prompts_of(model)
        assert "name no pooling" not in caplog.text
        prompts_of(model, TEXT, TEXT)
        assert caplog.text.count("name no pooling") == 1


def test_truncate_dim_is_the_default_of_dimensions(folder):
    expected = expected_embedding(save_modules(folder, model={"truncate_dim": 8}))
    np.testing.assert_allclose(embed(folder), expected[:8], atol=1e-4)
    np.testing.assert_allclose(embed(folder, dimensions=20), expected[:20], atol=1e-4)


def test_only_the_default_prompt_goes_before_a_text(folder):
    encode = AutoTokenizer.from_pretrained(folder).encode
    save_modules(folder, model=PROMPTS)
    assert prompts_of(folder, TEXT, [8, 9]) == [encode(f"Find: {TEXT}"), [8, 9]]
    save_modules(folder, model=PROMPTS | {"default_prompt_name": None})
    assert prompts_of(folder, TEXT) == [encode(TEXT)]


@pytest.mark.parametrize("kwargs", [{}, {"add_generation_prompt": True}])
def test_a_model_that_takes_messages_gets_its_chat_template(folder, kwargs):
    inputs = {"modality_config": {"message": {}}, "processing_kwargs": {"chat_template": kwargs}}
    save_modules(folder, model=PROMPTS, inputs=inputs)
    chat = [{"role": "system", "content": "Find: "}, {"role": "user", "content": TEXT}]
    oracle = AutoTokenizer.from_pretrained(folder)
    assert prompts_of(folder, TEXT) == [
        oracle.apply_chat_template(chat, return_dict=False, **kwargs)
    ]


@pytest.mark.parametrize(
    ("inputs", "limit"),
    [({}, 6), ({"max_seq_length": 8}, 8), ({"processing_kwargs": {"text": {"max_length": 4}}}, 4)],
)
def test_a_long_text_is_cut_as_its_tokenizer_would(folder, inputs, limit):
    edit_json(save_modules(folder, inputs=inputs) / "tokenizer_config.json", model_max_length=6)
    text, ids = TEXT * 9, [9] * 20
    expected = AutoTokenizer.from_pretrained(folder).encode(text, truncation=True, max_length=limit)
    assert prompts_of(folder, text, ids) == [expected, ids]


def test_a_null_setting_is_no_setting(folder):
    plain = prompts_of(folder, TEXT)
    assert prompts_of(save_modules(folder, model={"prompts": None}), TEXT) == plain


@pytest.mark.parametrize(
    ("files", "word"),
    [
        ({"inputs": {"do_lower_case": False, "model_args": {"dtype": "float16"}}}, None),
        ({"modules": LAST_TOKEN | {"Dropout": {}}, "model": {"similarity_fn_name": "dot"}}, None),
        ({"modules": {"Pooling": LAST_TOKEN["Pooling"]}}, None),
        (
            {"modules": {"Pooling": LAST_TOKEN["Pooling"]}, "model": {"similarity_fn_name": "dot"}},
            "dot",
        ),
        ({"modules": {"their_code.Pooling": LAST_TOKEN["Pooling"]}}, "their_code.Pooling"),
        ({"inputs": {"do_lower_case": True}}, "do_lower_case"),
        ({"inputs": {"tokenizer_args": {"add_eos_token": True}}}, "add_eos_token"),
        ({"inputs": {"transformer_task": "fill-mask"}}, "fill-mask"),
        ({"inputs": {"modality_config": {"text": {"method_output_name": "other"}}}}, "other"),
        ({"model": {"truncate_dim": 0}}, "truncate_dim"),
    ],
)
def test_a_setting_that_we_lack_is_named(tmp_path, files, word):
    reason = read_retrieval(save_modules(tmp_path, **files)).why_no_embeddings
    assert word in reason if word else reason is None


def test_a_reranker_has_its_own_labels(tmp_path):
    retrieval = read_retrieval(save_modules(tmp_path, {"LogitScore": LABELS}))
    assert (retrieval.labels, retrieval.why_no_reranking) == ((7, 5), None)


@pytest.mark.parametrize(
    ("modules", "word"),
    [
        ({"LogitScore": {"true_token_id": 7}}, "false_token_id"),
        ({"LogitScore": None}, "1_LogitScore/config.json"),
        ({"LogitScore": LABELS, "Dense": {}}, "Dense"),
        (LAST_TOKEN, "Pooling"),
    ],
)
def test_another_kind_of_score_is_named(tmp_path, modules, word):
    save_modules(tmp_path, modules, model={"model_type": "CrossEncoder"})
    assert word in read_retrieval(tmp_path).why_no_reranking
