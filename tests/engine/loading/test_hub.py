"""Hub names, through the real huggingface_hub client and a loopback server."""

import json
import random
from pathlib import Path
from threading import Thread

import pytest
from huggingface_hub import constants

from klpm.engine.errors import StartupError
from klpm.engine.frontend.description import describe
from klpm.engine.loading.sources.source import resolve_for_engine, resolve_model, resolve_tokenizer
from klpm.engine.options import EngineOptions
from support.hub import TOKEN, Hub, Repository

CONFIG = {
    "model_type": "llama",
    "vocab_size": 32,
    "hidden_size": 32,
    "intermediate_size": 32,
    "num_hidden_layers": 1,
    "num_attention_heads": 2,
}
SMALL = {"config.json": json.dumps(CONFIG).encode(), "tokenizer.json": b"{}"}
PARTS = [f"Q8_0/m-Q8_0-0000{number}-of-00002.gguf" for number in (1, 2)]
GGUF = {name: name.encode() for name in ("m-Q4_K_M.gguf", "mmproj-Q8_0.gguf", *PARTS)}
WEIGHTS = random.Random(0).randbytes(4096)


@pytest.fixture(scope="module")
def hub():
    with Hub() as server:
        Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.fixture
def publish(hub, monkeypatch, tmp_path):
    """Points the client at the loopback server, with an empty cache and no token."""
    template = constants.HUGGINGFACE_CO_URL_TEMPLATE.replace(constants.ENDPOINT, hub.url)
    settings = {
        "ENDPOINT": hub.url,
        "HUGGINGFACE_CO_URL_TEMPLATE": template,
        "HF_HUB_OFFLINE": False,
        "HF_HUB_DISABLE_TELEMETRY": True,
        "HF_HUB_CACHE": str(tmp_path / "hub"),
        "HF_TOKEN_PATH": str(tmp_path / "token"),
        "DOWNLOAD_CHUNK_SIZE": 1024,
    }
    for name, value in settings.items():
        monkeypatch.setattr(constants, name, value)
    for name in ("HF_TOKEN", "HUGGING_FACE_HUB_TOKEN"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    hub.repositories.clear()

    def publish(files, name="owner/m", **settings):
        hub.repositories[name] = Repository(files, **settings)
        return hub.repositories[name]

    return publish


def test_an_adapter_brings_its_base_model(publish, tmp_path, monkeypatch):
    monkeypatch.setenv("KLPM_CACHE", str(tmp_path / "cache"))
    publish(SMALL | {"model.safetensors": WEIGHTS, "chat_template.jinja": b"x"}, name="owner/base")
    own = {
        "adapter_config.json": b'{"base_model_name_or_path": "owner/base"}',
        "adapter_model.safetensors": b"adapter",
        "tokenizer.json": b"{ }",
    }
    publish(own | {"training_args.bin": b"x"})
    folder = Path(resolve_model("owner/m").path)
    found = {file.name: file.read_bytes() for file in folder.iterdir()}
    assert found == SMALL | {"model.safetensors": WEIGHTS} | own


def test_only_the_needed_files_are_fetched(publish, tmp_path):
    index = json.dumps({"weight_map": {"a": "part-1.safetensors"}}).encode()
    small = SMALL | {"model.safetensors.index.json": index}
    unwanted = dict.fromkeys(["consolidated.safetensors", "model.bin", "model.py", "m.gguf"], b"x")
    repository = publish(small | unwanted | {"part-1.safetensors": WEIGHTS})
    elsewhere = str(tmp_path / "elsewhere")
    resolve_model("owner/m", weights=False, download_dir=elsewhere)
    assert repository.fetched() == set(small)
    folder = Path(resolve_model("owner/m", download_dir=elsewhere).path)
    assert repository.fetched() == {*small, "part-1.safetensors"}
    assert folder.is_relative_to(elsewhere) and resolve_tokenizer("owner/m", elsewhere) == folder
    assert (folder / "part-1.safetensors").read_bytes() == WEIGHTS


def test_the_side_files_that_change_a_result_are_fetched(publish):
    names = (
        *("1_LogitScore/config.json", "2_Pooling/config.json", "modules.json"),
        *("config_sentence_transformers.json", "sentence_bert_config.json"),
        *("added_tokens.json", "additional_chat_templates/tool_use.jinja"),
    )
    wanted = SMALL | {name: name.encode() for name in names}
    repository = publish(wanted | {"onnx/config.json": b"x"})
    resolve_model("owner/m", weights=False)
    assert repository.fetched() == set(wanted)


@pytest.mark.parametrize(("tag", "files"), [("q4_k_m", ["m-Q4_K_M.gguf"]), ("Q8_0", PARTS)])
def test_a_tag_fetches_one_model_which_then_resolves_offline(publish, monkeypatch, tag, files):
    repository = publish(GGUF | SMALL, architecture="llama")
    source = resolve_model(f"owner/m:{tag}")
    assert source.name == f"owner/m:{tag}" and Path(source.path).read_bytes() == GGUF[files[0]]
    assert repository.fetched() == set(files)
    repository.is_down = True
    assert resolve_model(f"owner/m:{tag}") == source
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    assert resolve_model(f"owner/m:{tag}") == source
    with pytest.raises(StartupError, match=r"no GGUF model 'F16'.*only the cache"):
        resolve_model("owner/m:F16")


@pytest.mark.parametrize("of_a_side_file", ["clip", "gemma4-assistant"])
def test_a_repository_needs_a_tag_only_if_it_has_several_models(publish, of_a_side_file):
    repository = publish(GGUF, architecture=of_a_side_file)
    with pytest.raises(StartupError, match=r"owner/m:CHOICE.* Q8_0, Q4_K_M$"):
        resolve_model("owner/m")
    assert not repository.fetched()
    for part in PARTS:
        repository.files = {name: data for name, data in repository.files.items() if name != part}
    assert Path(resolve_model("owner/m").path).name == "m-Q4_K_M.gguf"


@pytest.mark.parametrize("kind", ["qwen2_moe", "jamba"])
def test_an_unsupported_config_is_refused_before_the_weights(publish, kind):
    config = json.dumps(CONFIG | {"model_type": kind}).encode()
    repository = publish({"config.json": config, "model.safetensors": WEIGHTS})
    with pytest.raises(StartupError, match=kind):
        resolve_model("owner/m")
    assert repository.fetched() == {"config.json"}


def test_a_model_that_cannot_fit_is_refused_before_the_weights(publish):
    huge = {"model_type": "qwen3_moe", "num_experts": 64, "moe_intermediate_size": 2**30}
    config = json.dumps(CONFIG | huge | {"num_key_value_heads": 2}).encode()
    repository = publish({"config.json": config, "model.safetensors": WEIGHTS})
    with pytest.raises(StartupError, match=r"12288.00 GiB needed.* a 4-bit model of up to"):
        resolve_for_engine("owner/m", EngineOptions(device="cpu"))
    assert repository.fetched() == {"config.json"}


def test_an_unsupported_gguf_is_refused_before_any_download(publish):
    repository = publish(GGUF, architecture="qwen2moe")
    with pytest.raises(StartupError, match=r"^owner/m: .*qwen2moe"):
        resolve_model("owner/m:Q4_K_M")
    assert not repository.fetched()


def test_a_draft_that_the_hub_describes_does_not_hide_the_model(publish):
    repository = publish({"dflash-m-BF16.gguf": b"x", "m-BF16.gguf": b"y"}, architecture="dflash")
    resolve_model("owner/m:BF16")
    assert repository.fetched() == {"m-BF16.gguf"}


def test_a_missing_repository_and_missing_weights_are_named(publish):
    publish(SMALL | {"pytorch_model.bin": WEIGHTS})
    with pytest.raises(StartupError, match="the hub has no such model"):
        resolve_model("owner/other")
    with pytest.raises(StartupError, match=r"model\.safetensors is missing"):
        resolve_model("owner/m")


@pytest.mark.parametrize("name", ["owner/m", "owner/m:Q4_K_M"])
def test_a_gated_repository_needs_a_token(publish, monkeypatch, name):
    repository = publish(SMALL | GGUF | {"model.safetensors": WEIGHTS}, gated=True)
    with pytest.raises(StartupError, match=r"it is gated.*HF_TOKEN"):
        resolve_model(name)
    assert not repository.fetched()
    monkeypatch.setenv("HF_TOKEN", TOKEN)
    assert Path(resolve_model(name).path).exists()


def test_a_dropped_connection_is_resumed(publish):
    repository = publish({"m.gguf": WEIGHTS}, cuts={"m.gguf": 2048})
    assert Path(resolve_model("owner/m").path).read_bytes() == WEIGHTS
    assert repository.transfers == [("m.gguf", 0), ("m.gguf", 2048)]


def test_an_interrupted_download_is_never_used_and_the_next_start_ends_it(publish):
    files = SMALL | {"model.safetensors": WEIGHTS}
    repository = publish(files, cuts={"model.safetensors": 2048}, down_after_cut=True)
    with pytest.raises(StartupError, match=r"^owner/m: .*the download failed: [^\n]+$"):
        resolve_model("owner/m")
    with pytest.raises(StartupError, match=r"in the cache.*model\.safetensors is missing"):
        resolve_model("owner/m")
    repository.is_down = False
    assert Path(resolve_model("owner/m").path, "model.safetensors").read_bytes() == WEIGHTS
    assert repository.transfers.count(("config.json", 0)) == 1


def test_download_dir_holds_the_model_and_the_tokenizer(hub, publish, tiny_model, tmp_path):
    files = {file.name: file.read_bytes() for file in tiny_model.iterdir()}
    publish(files)
    hub.repositories["owner/words"] = Repository(files)
    elsewhere = tmp_path / "elsewhere"
    describe("owner/m", EngineOptions(tokenizer="owner/words", download_dir=str(elsewhere)))
    held = {folder.name for folder in elsewhere.glob("models--*")}
    assert held == {"models--owner--m", "models--owner--words"}


def test_the_demo_model_is_fetched_once(publish, monkeypatch, tmp_path, capfd):
    name = "HuggingFaceTB/SmolLM2-135M-Instruct"
    monkeypatch.setenv("KLPM_CACHE", str(tmp_path / "demo"))
    publish(SMALL | {"model.safetensors": WEIGHTS}, name)
    resolve_model(None, weights=False)  # The config alone must not pass for the whole model.
    source = resolve_model(None)
    assert source.name == "SmolLM2-135M-Instruct"
    assert Path(source.path).is_relative_to(tmp_path / "demo")
    assert Path(source.path, "model.safetensors").read_bytes() == WEIGHTS
    publish({}, name)  # A start that asked the hub again would now fail.
    assert resolve_model(None) == source
    output = capfd.readouterr()
    assert output.err.count("Fetching the demo model") == 1 and not output.out


def test_a_demo_folder_that_cannot_be_made_is_named(publish, monkeypatch, tmp_path):
    publish(SMALL | {"model.safetensors": WEIGHTS}, "HuggingFaceTB/SmolLM2-135M-Instruct")
    (tmp_path / "file").touch()
    monkeypatch.setenv("KLPM_CACHE", str(tmp_path / "file" / "cache"))
    with pytest.raises(StartupError, match=r"Not a directory.*KLPM_CACHE"):
        resolve_model(None)
