import shutil

import huggingface_hub
import pytest

from klpm.engine.errors import StartupError
from klpm.engine.loading.config import load_config
from klpm.engine.loading.sources.source import ModelSource, cache_folder, resolve_model
from support.models import save_as_gguf


@pytest.fixture(autouse=True)
def offline(monkeypatch, tmp_path):
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_OFFLINE", True)
    monkeypatch.setattr(huggingface_hub.constants, "HF_HUB_CACHE", str(tmp_path / "hub"))


def test_local_paths_may_have_spaces_accents_a_tilde_and_links(tiny_model, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    (tmp_path / "mon modèle").symlink_to(tiny_model)
    (tmp_path / "a b.gguf").symlink_to(save_as_gguf(tiny_model, tmp_path / "blob"))
    for name in ("mon modèle", "a b.gguf"):
        source = resolve_model(f"~/{name}")
        assert source == ModelSource(str(tmp_path / name), f"~/{name}")
        assert load_config(source.path).hidden_size == 64


@pytest.mark.parametrize("name", ["", "/no/such", "./no", "no/such.gguf", "~/no/such", "x" * 999])
def test_a_missing_path_is_not_taken_for_a_hub_id(name):
    with pytest.raises(StartupError, match="is not a file, a folder or a hub id"):
        resolve_model(name)


def test_a_folder_needs_a_config(tmp_path):
    with pytest.raises(StartupError, match=r"no config\.json"):
        resolve_model(tmp_path)


def test_a_cached_hub_model_resolves_offline(tiny_model, tmp_path):
    repo, commit = tmp_path / "hub" / "models--owner--tiny", "a" * 40
    snapshot = shutil.copytree(tiny_model, repo / "snapshots" / commit)
    (repo / "refs").mkdir()
    (repo / "refs" / "main").write_text(commit)
    assert resolve_model("owner/tiny") == ModelSource(str(snapshot), "owner/tiny")
    with pytest.raises(StartupError, match=r"^owner/other: not a local path.*[^\n]$"):
        resolve_model("owner/other")


def folder_of(tmp_path, *names):
    for name in names:
        (tmp_path / name).touch()
    return tmp_path


@pytest.mark.parametrize(
    "others",
    [[], ["config.json"], ["mmproj-F16.gguf", "m.imatrix.gguf", "._m-Q8_0.gguf", "README.md"]],
)
def test_a_folder_with_one_gguf_model_names_it(tmp_path, others):
    folder = folder_of(tmp_path, "m-Q8_0.gguf", *others)
    assert resolve_model(folder) == ModelSource(str(folder / "m-Q8_0.gguf"), str(folder))


def test_safetensors_come_before_gguf(tmp_path):
    folder = folder_of(tmp_path, "m.gguf", "config.json", "model.safetensors")
    assert resolve_model(folder).path == str(folder)


def test_a_tag_picks_one_of_several_gguf_models(tmp_path):
    files = {
        "Q4_K_M": "m-Q4_K_M.gguf",
        "UD-Q4_K_M": "m-UD-Q4_K_M.gguf",
        "q4_k": "m.Q4_K.gguf",
        "IQ4_XS": "m.i1-IQ4_XS-imatrix.gguf",
        "F16": "m-f16.gguf",
        "BF16": "m-BF16-00001-of-00002.gguf",
        "Q6_K": "m-q6_k.gguf",
        "a-Q8_0.gguf": "a-Q8_0.gguf",
    }
    others = ["m-BF16-00002-of-00002.gguf", "m-q6_k-00001-of-00002.gguf", "b-Q8_0.gguf"]
    folder = folder_of(tmp_path, *files.values(), *others)
    for tag, file in files.items():
        assert resolve_model(f"{folder}:{tag}").path == str(folder / file)
    with pytest.raises(StartupError, match=r"several GGUF models.* BF16, Q4_K_M, UD-Q4_K_M, F16"):
        resolve_model(folder)
    with pytest.raises(StartupError, match=r"one of a-Q8_0\.gguf, b-Q8_0\.gguf$"):
        resolve_model(f"{folder}:Q8_0")
    with pytest.raises(StartupError, match=r"no GGUF model 'Q4', only .*IQ4_XS"):
        resolve_model(f"{folder}:Q4")


@pytest.mark.parametrize("prefix", ["mtp", "eagle3", "dflash", "dspark"])
def test_a_draft_beside_a_model_is_never_chosen(tmp_path, prefix):
    draft, model = f"{prefix}-M-BF16.gguf", "M-MTP-Q8_0.gguf"
    assert resolve_model(folder_of(tmp_path, draft)).path == str(tmp_path / draft)
    assert resolve_model(folder_of(tmp_path, model)).path == str(tmp_path / model)
    with pytest.raises(StartupError, match=r"no GGUF model 'BF16', only Q8_0$"):
        resolve_model(f"{tmp_path}:BF16")


def test_a_tag_may_leave_out_ud(tmp_path):
    folder = folder_of(tmp_path, "m-UD-Q4_K_XL.gguf", "m-Q4_K_M.gguf")
    assert resolve_model(f"{folder}:q4_k_xl").path == str(folder / "m-UD-Q4_K_XL.gguf")


@pytest.mark.parametrize("tag", ["MXFP4", "mxfp4_moe"])
def test_a_tag_may_leave_out_moe(tmp_path, tag):
    folder = folder_of(tmp_path, "m-MXFP4_MOE.gguf", "m-Q4_K_M.gguf")
    assert resolve_model(f"{folder}:{tag}").path == str(folder / "m-MXFP4_MOE.gguf")


def test_an_adapter_beside_a_gguf_model_is_named(tmp_path, caplog):
    folder = folder_of(tmp_path, "m.gguf", "adapter_config.json")
    assert resolve_model(folder).path == str(folder / "m.gguf")
    assert "adapter_config.json is not applied" in caplog.text


def test_a_gguf_adapter_is_refused_by_its_type(tiny_model, tmp_path):
    file = save_as_gguf(tiny_model, tmp_path / "m.gguf", metadata={"general.type": "adapter"})
    with pytest.raises(StartupError, match=r"general\.type is 'adapter'"):
        load_config(file)


def test_a_missing_part_is_named(tmp_path):
    with pytest.raises(StartupError, match=r"m-00001-of-00002\.gguf is missing"):
        resolve_model(folder_of(tmp_path, "m-00002-of-00002.gguf"))


def test_the_gguf_that_an_earlier_release_stored_is_still_the_demo(
    demo_gguf, monkeypatch, tmp_path
):
    monkeypatch.setenv("KLPM_CACHE", str(tmp_path))
    stored = tmp_path / "SmolLM2-135M-Instruct.Q4_1.gguf"
    stored.symlink_to(demo_gguf)
    assert resolve_model(None) == ModelSource(str(stored), "SmolLM2-135M-Instruct")
    stored.unlink()
    stored.write_bytes(b"GGUF, cut short")
    with pytest.raises(StartupError, match=r"no demo model: .*offline.*name a model"):
        resolve_model(None)


def test_the_cache_folder_follows_the_environment(monkeypatch, tmp_path):
    monkeypatch.setenv("HOME", str(tmp_path))
    monkeypatch.setenv("KLPM_CACHE", "")
    monkeypatch.setenv("XDG_CACHE_HOME", "")
    assert cache_folder() == tmp_path / ".cache" / "klpm"
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "xdg"))
    assert cache_folder() == tmp_path / "xdg" / "klpm"
