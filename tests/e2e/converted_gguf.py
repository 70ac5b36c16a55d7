"""Checks that a folder and the GGUF file that llama.cpp's converter makes of it act the same.

Run as `PYTHONPATH=tests python tests/e2e/converted_gguf.py LLAMA_CPP [CASE ...]`, where LLAMA_CPP
is that project's source. It needs the packages sentencepiece and protobuf, and the demo model.
Where LLAMA_CPP has a build/bin/llama-server, that must also agree on the hybrid models' files.
"""

import argparse
import json
import socket
import subprocess
import sys
import tempfile
from contextlib import suppress
from pathlib import Path
from urllib.request import urlopen

import numpy as np
import pytest
import sentencepiece
from tokenizers import AddedToken, Tokenizer, decoders, normalizers, processors
from transformers import AutoTokenizer, LlamaTokenizer

from klpm.engine import LLM, InvalidRequestError, SamplingParams
from klpm.engine.frontend.description import describe
from klpm.engine.frontend.requests import EmbeddingRequest
from klpm.engine.loading.sources.source import resolve_model
from klpm.engine.options import EngineOptions
from klpm.engine.text.tokenizer.tokenizer import load_tokenizer
from support.families import FAMILY_SHAPES, FULL, SLIDING
from support.models import edit_json, save_tiny_llama
from support.quantized import store_experts_in_mxfp4
from support.retrieval import LAST_TOKEN, save_modules
from support.server import running_server, wait_until

DEFAULTS = {"temperature": 0.7, "top_k": 20, "top_p": 0.8, "min_p": 0.05, "repetition_penalty": 1.1}
TEXTS = [
    "The cache keeps the prefixes that requests share, and the scheduler runs those together.",
    " def f(x):\n\treturn  x + 1234  # It's 雪 in Málaga, and the owls are not what they seem 🦉",
]
CHAT = [{"role": "system", "content": TEXTS[0]}, {"role": "user", "content": TEXTS[1]}]
TOOLS = [{"type": "function", "function": {"name": "look", "description": "Looks around."}}]
TEMPLATE = (
    "{{ bos_token }}{% for m in messages %}<|im_start|>{{ m.role }}\n{{ m.content }}<|im_end|>\n"
    "{% endfor %}<|im_start|>assistant\n"
)
VOCABULARIES = [f"vocabulary-{name}" for name in ("llama-bpe", "qwen2", "qwen35", "gemma-4")]
TURN_TOKENS = ["<|im_start|>", "<|im_end|>"]

# The converter refuses a Qwen3-MoE that has dense layers.
SHAPES = {name: shape for name, shape in FAMILY_SHAPES.items() if name != "qwen3-moe-mixed"} | {
    "gpt-oss-mxfp4": FAMILY_SHAPES["gpt-oss"],
    "llama": {},
    "llama-without-tokenizer.model": {},
    "qwen3": {"family": "qwen3", "head_dim": 16},
    "llama-fused": {},
    "qwen2-fused": {"family": "qwen2"},
    "qwen3-moe-fused": FAMILY_SHAPES["qwen3-moe"],
    "qwen3-reranker": {"family": "qwen3", "head_dim": 16},
    "qwen3-mean": {"family": "qwen3", "head_dim": 16},
}
HYBRIDS = ("qwen3.5", "qwen3.5-odd", "qwen3.5-moe")
GEMMA4 = ("gemma4-shared", "gemma4-dense", "gemma4-moe")
SENTENCEPIECE = (
    *GEMMA4,
    "gemma3",
    "phi3",
    "phi4-mini",
    "mistral",
    "mixtral",
    "llama-without-tokenizer.model",
)
# The converter records none of these settings, so they get the values that a reader assumes.
CHANGES = {
    # llama.cpp assumes that the last layer with KV of its own has no window, as in the real models.
    "gemma4-shared": {"layer_types": [SLIDING, SLIDING, FULL, SLIDING, FULL]},
    "gemma3": {"query_pre_attn_scalar": 16, "num_hidden_layers": 6, "layer_types": None},
    "smollm3": {"no_rope_layer_interval": 4, "num_hidden_layers": 4},
    "ministral": {"sliding_window": 512},  # As long as the context, so it has no effect.
    "mistral": {"sliding_window": None},
    "qwen2-yarn": {"use_sliding_window": False},
    # llama.cpp runs only heads whose keys and values are equally long.
    **{
        name: {"linear_key_head_dim": 32, "linear_value_head_dim": 32, "head_dim": 64}
        for name in HYBRIDS
    },
}


def demo_tokenizer():
    demo = Path(resolve_model(None).path)
    settings = {"tokenizer_class": "PreTrainedTokenizerFast", "eos_token": "<|im_end|>"}
    return Tokenizer.from_file(str(demo / "tokenizer.json")), settings


def qwen_tokenizer(llama_cpp):
    """As Qwen3-Embedding's, it appends a token other than its `eos_token`."""
    loaded = AutoTokenizer.from_pretrained(llama_cpp / "models", gguf_file="ggml-vocab-qwen2.gguf")
    tokenizer = loaded.backend_tokenizer
    put_around(tokenizer, "$A <|endoftext|>")
    return tokenizer, {"tokenizer_class": "PreTrainedTokenizerFast", "eos_token": "<|im_end|>"}


def put_around(tokenizer, layout):
    ids = [(text, tokenizer.token_to_id(text)) for text in layout.split() if text != "$A"]
    tokenizer.post_processor = processors.TemplateProcessing(single=layout, special_tokens=ids)


def save_sentencepiece(folder, case):
    """Trains one on the manual. Its tokenizer.json is laid out as the real model's is."""
    has_space_prefix = "gemma" not in case
    manual = sorted((Path(__file__).parents[2] / "docs").glob("*.md"))
    with (folder / "tokenizer.model").open("wb") as file:
        sentencepiece.SentencePieceTrainer.train(
            input=manual,
            model_writer=file,
            model_type="bpe",
            vocab_size=1000,
            byte_fallback=True,
            control_symbols=TURN_TOKENS,
            normalization_rule_name="identity",
            remove_extra_whitespaces=False,
            add_dummy_prefix=has_space_prefix,
            minloglevel=2,
        )
    tokenizer = LlamaTokenizer.from_pretrained(folder).backend_tokenizer
    if case.endswith("without-tokenizer.model"):
        (folder / "tokenizer.model").unlink()
    prefix = [normalizers.Prepend("▁")] * has_space_prefix
    tokenizer.normalizer = normalizers.Sequence([*prefix, normalizers.Replace(" ", "▁")])
    tokenizer.pre_tokenizer = None
    steps = [decoders.Replace("▁", " "), decoders.ByteFallback(), decoders.Fuse()]
    tokenizer.decoder = decoders.Sequence(steps + [decoders.Strip(" ", 1, 0)] * has_space_prefix)
    tokenizer.add_special_tokens(
        [AddedToken(text, normalized=False, rstrip="phi" in case) for text in TURN_TOKENS]
    )
    put_around(tokenizer, "<s> $A </s>")
    settings = {"tokenizer_class": "LlamaTokenizer", "unk_token": "<unk>"}
    return tokenizer, settings | {"bos_token": "<s>", "eos_token": "</s>"}


def save_folder(folder, case, llama_cpp):
    folder.mkdir()
    # The converter takes any SentencePiece model, but only the byte-level ones that it knows.
    if case in SENTENCEPIECE:
        tokenizer, settings = save_sentencepiece(folder, case)
    elif case.startswith("qwen"):
        tokenizer, settings = qwen_tokenizer(llama_cpp)
    else:
        tokenizer, settings = demo_tokenizer()
    tokenizer.save(str(folder / "tokenizer.json"))
    settings["additional_special_tokens"] = TURN_TOKENS
    (folder / "tokenizer_config.json").write_text(json.dumps(settings))
    (folder / "chat_template.jinja").write_text(TEMPLATE)
    (folder / "additional_chat_templates").mkdir()
    (folder / "additional_chat_templates/tool_use.jinja").write_text(
        "{{ tools | tojson }}" + TEMPLATE
    )

    # As in many real models, the embedding has more rows than the tokenizer has tokens.
    # Gemma 4's converter does not pad the vocabulary, so llama.cpp would refuse that file.
    rows = tokenizer.get_vocab_size() + (0 if case in GEMMA4 else 24)
    shape = {"vocab_size": rows, **SHAPES[case], **CHANGES.get(case, {})}
    eos_id = tokenizer.token_to_id(settings["eos_token"])
    save_tiny_llama(folder, tokenizer=False, bos_token_id=None, eos_token_id=eos_id, **shape)
    if case.endswith("-mxfp4"):
        store_experts_in_mxfp4(folder)
    if case == "gemma4-dense":  # The converter knows this family only with its other parts.
        edit_json(
            folder / "config.json",
            model_type="gemma4_text",
            architectures=["Gemma4ForCausalLM"],
            hidden_size_per_layer_input=0,
        )
    if case == "ministral":  # The converter knows it only by the class that its makers name.
        edit_json(folder / "config.json", architectures=["MistralForCausalLM"])
    edit_json(folder / "generation_config.json", do_sample=True, **DEFAULTS)
    mean = {"Pooling": {"pooling_mode_mean_tokens": True}}
    return save_modules(folder, mean if case.endswith("-mean") else LAST_TOKEN)


def convert(llama_cpp, folder, *flags):
    file = folder.with_name("model.gguf")
    command = [sys.executable, llama_cpp / "convert_hf_to_gguf.py", folder, "--outfile", file]
    done = subprocess.run([*command, "--outtype", "f32", *flags], capture_output=True, text=True)
    assert done.returncode == 0, f"the converter failed: {done.stderr.splitlines()[-1]}"
    return file


def observe(model):
    """The results that must be equal, and the embeddings, which are None if they are refused."""
    described = describe(str(model), EngineOptions())
    greedy = SamplingParams(temperature=0, max_tokens=24, ignore_eos=True)
    with LLM(model, dtype="float32", kv_cache_tokens=2048) as llm:
        results = [
            *llm.generate(TEXTS, greedy, progress=False),
            *llm.chat(CHAT, greedy, progress=False),
        ]
        try:
            choices = llm._frontend.prepare_embedding(EmbeddingRequest(inputs=TEXTS))
        except InvalidRequestError:
            embeddings = None
        else:
            llm._run(choices, progress=False)
            embeddings = [np.frombuffer(choice.reply.embedding, np.float32) for choice in choices]
    exact = {
        "prompt tokens": [result.prompt_token_ids for result in results],
        "prompt tokens with tools": described.tokenizer.encode_chat(CHAT, tools=TOOLS),
        "sampling defaults": described.sampling_defaults,
        "greedy tokens": [result.outputs[0].token_ids for result in results],
        "greedy text": [result.outputs[0].text for result in results],
    }
    return exact, embeddings


def rerank(model):
    with running_server(model, "--dtype", "float32", "--kv-cache-tokens", "2048") as server:
        results = server.post("/v1/rerank", {"query": "owls", "documents": TEXTS})["results"]
    return {result["index"]: result["relevance_score"] for result in results}


def llama_cpp_replies(server, file, prompts):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    flags = ["--host", "127.0.0.1", "--port", str(port), "-ctk", "f32", "-ctv", "f32", "-fa", "off"]
    body = {"n_predict": 1, "temperature": 0, "repeat_penalty": 1, "ignore_eos": False}

    def ask(prompt):
        data = json.dumps(body | {"prompt": prompt, "return_tokens": True}).encode()
        with suppress(OSError), urlopen(f"http://127.0.0.1:{port}/completion", data) as reply:
            return json.load(reply)["tokens"]

    with subprocess.Popen([server, "-m", file, *flags], stderr=subprocess.DEVNULL) as process:
        try:
            wait_until(lambda: ask(prompts[0]))
            body["n_predict"] = 24
            return [ask(prompt) for prompt in prompts]
        finally:
            process.kill()


def check_vocabulary(llama_cpp, name):
    """llama.cpp keeps texts and their tokens beside each of its test vocabularies."""
    file = llama_cpp / "models" / f"ggml-vocab-{name}.gguf"
    separator = "\n__ggml_vocab_test__\n"
    texts = Path(f"{file}.inp").read_bytes().decode().removesuffix(separator).split(separator)
    lines, tokenizer = Path(f"{file}.out").read_text().splitlines(), load_tokenizer(file)
    for text, line in zip(texts, lines, strict=True):
        found = tokenizer.encode(text, add_special_tokens=False)
        assert found == [int(token) for token in line.split()], f"the tokens of {text!r} differ"
    return f"all {len(texts)} texts have llama.cpp's tokens"


def check(llama_cpp, case):
    if case in VOCABULARIES:
        return check_vocabulary(llama_cpp, case.removeprefix("vocabulary-"))
    with tempfile.TemporaryDirectory() as scratch:
        folder = save_folder(Path(scratch, "model"), case, llama_cpp)
        if case.endswith("-reranker"):
            (folder / "README.md").write_text("# Qwen3-Reranker")  # The converter goes by this.
            scores, expected = rerank(convert(llama_cpp, folder)), rerank(folder)
            assert scores == pytest.approx(expected, abs=1e-5), f"{scores} is not {expected}"
            return "the same scores"
        expected, expected_embeddings = observe(folder)
        flags = ["--fuse-qkv"] if case.endswith("-fused") else []
        flags += ["--no-mtp"] if case in HYBRIDS else []
        file, server = convert(llama_cpp, folder, *flags), llama_cpp / "build/bin/llama-server"
        found, embeddings = observe(file)
        if case in (*HYBRIDS, *GEMMA4) and server.exists():
            theirs = llama_cpp_replies(server, file, expected["prompt tokens"])
            assert theirs == expected["greedy tokens"], "llama.cpp's greedy tokens differ"
    assert expected["sampling defaults"] == DEFAULTS
    different = [name for name in expected if found[name] != expected[name]]
    assert not different, f"these differ: {', '.join(different)}"
    if case.endswith("-mean"):
        assert embeddings is None and expected_embeddings is None, "mean pooling is not refused"
        return "the same, and both refuse embeddings"
    error = np.abs(np.subtract(embeddings, expected_embeddings)).max()
    assert error < 1e-3, f"the embeddings differ by {error:.1e}"
    return f"the same, with embeddings within {error:.0e}"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("llama_cpp", type=Path)
    parser.add_argument(
        "cases", nargs="*", metavar="CASE", help=", ".join([*SHAPES, *VOCABULARIES])
    )
    arguments = parser.parse_args()
    failures = 0
    for case in arguments.cases or [*SHAPES, *VOCABULARIES]:
        try:
            result = check(arguments.llama_cpp, case)
        except (AssertionError, ValueError) as error:
            result = f"FAILED: {error}"
            failures += 1
        print(f"{case}: {result}", flush=True)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
