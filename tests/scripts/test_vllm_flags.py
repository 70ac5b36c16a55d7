"""Command lines that were written for vLLM, and what their flags then do."""

import json
import shlex
import shutil

import pytest

from klpm.engine.errors import StartupError
from klpm.engine.frontend.description import describe
from klpm.engine.options import EngineOptions
from klpm.scripts.serve import Arguments
from klpm.scripts.vllm_flags import read_command_line
from klpm.server.options import ServerOptions


@pytest.mark.parametrize(
    ("line", "values", "other_names"),
    [
        ("--model m -tp 2", {"model": "m", "tensor_parallel_size": 2}, []),
        ("--model=m -tp=2", {"model": "m", "tensor_parallel_size": 2}, []),
        ("--enable-auto-tool-choice m --enable_chunked_prefill", {"model": "m"}, []),
        ("--dtype half --max_num_seqs=3", {"dtype": "float16", "max_num_seqs": 3}, []),
        ("--max-model-len 8k", {"max_model_len": 8000}, []),
        ("--max_model_len=8K", {"max_model_len": 8192}, []),
        ("--max-model-len 32.3k", {"max_model_len": 32300}, []),
        ("--max-model-len auto m", {"model": "m"}, []),
        ("--max-model-len -1", {}, []),
        ("--tool-call-parser qwen3_xml", {"tool_call_parser": "qwen3_coder"}, []),
        ("--api-key=--model --seed -1", {"api_key": "--model", "seed": -1}, []),
        ("""--allowed-origins '["*"]' m""", {"allowed_origins": '["*"]', "model": "m"}, []),
        ("--served-model-name a_b", {"served_model_name": "a_b"}, []),
        ("--served-model-name a m", {"served_model_name": "a", "model": "m"}, []),
        ("--served-model-name=a m", {"served_model_name": "a", "model": "m"}, []),
        ("--served-model-name a b m", {"served_model_name": "a", "model": "m"}, ["b"]),
        ("m --served-model-name a b c", {"served_model_name": "a", "model": "m"}, ["b", "c"]),
        ("--served-model-name a b --model m", {"served_model_name": "a", "model": "m"}, ["b"]),
    ],
)
def test_spellings(line, values, other_names):
    assert read_command_line(Arguments, shlex.split(line), "serve") == (
        Arguments(**values),
        other_names,
    )


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("a --model b", "MODEL or --model"),
        ("--model --port 1", "--model needs a value"),
        ("--enable-chunked-prefill=false", "--enable-chunked-prefill takes no value"),
    ],
)
def test_refusals(line, message):
    with pytest.raises(StartupError, match=message):
        read_command_line(Arguments, line.split(), "serve")


@pytest.mark.parametrize("origins", ["*", '"*"', "[1]", '["a.example"]', '["https://a.example/"]'])
def test_origins_that_could_never_match_are_refused(origins):
    with pytest.raises(StartupError, match="--allowed-origins"):
        ServerOptions(allowed_origins=origins)


def test_generation_config(tiny_model, tmp_path):
    def defaults(choice):
        return describe(str(model), EngineOptions(generation_config=choice)).sampling_defaults

    model = shutil.copytree(tiny_model, tmp_path / "model")
    (model / "generation_config.json").write_text('{"top_k": 3}')
    with pytest.raises(StartupError, match="--generation-config"):
        defaults(str(tmp_path))
    (tmp_path / "generation_config.json").write_text('{"top_p": 0.5}')
    assert defaults("auto") == {"top_k": 3}
    assert defaults("vllm") == {}
    assert defaults(str(tmp_path)) == {"top_p": 0.5}
    (tmp_path / "generation_config.json").write_text(json.dumps({"max_new_tokens": 5}))
    with pytest.raises(StartupError, match="max_new_tokens"):
        defaults(str(tmp_path))


def test_tokenizer(tiny_model, demo_gguf, tmp_path):
    shutil.copy(tiny_model / "tokenizer.json", tmp_path)
    (tmp_path / "chat_template.jinja").write_text("other {{ messages[0].content }}")
    described = describe(str(tiny_model), EngineOptions(tokenizer=str(tmp_path)))
    assert described.tokenizer.chat_template.startswith("other")
    with pytest.raises(StartupError, match="--tokenizer has 49152 tokens"):
        describe(str(tiny_model), EngineOptions(tokenizer=str(demo_gguf)))
    with pytest.raises(StartupError, match="--tokenizer: 'absent'"):
        describe(str(tiny_model), EngineOptions(tokenizer="absent"))
