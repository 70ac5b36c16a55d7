"""Reads how a model's authors make an embedding or a reranker's score.

A folder says so in its sentence-transformers files, and a GGUF file in its `pooling_type`. What we
would compute differently is refused for those requests alone, since the model can still generate.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import takewhile
from operator import eq
from pathlib import Path
from typing import Annotated, Any

from msgspec import DecodeError, Meta, Struct, ValidationError, convert, json
from msgspec.structs import replace

from klpm.engine.errors import StartupError
from klpm.engine.loading.attention_config import without_nulls
from klpm.engine.loading.gguf.header import GgufHeader, read_gguf_header
from klpm.engine.user_files import read_json_object, read_text

_Count = Annotated[int, Meta(ge=1)]

_MODE_PREFIX = "pooling_mode_"
_GGUF_MODES = {1: "mean", 2: "cls", 3: "lasttoken", 4: "rank"}
_USUAL_OUTPUTS = {
    "feature-extraction": "last_hidden_state",
    "text-generation": "logits",
    "any-to-any": "logits",
}
_OVERRIDES = (
    *("model_args", "config_args", "tokenizer_args"),
    *("model_kwargs", "config_kwargs", "processor_kwargs"),
)
"""Keys of sentence_bert_config.json that hold arguments for transformers."""
_LENGTH_ARGUMENTS = ("max_length", "model_max_length")
_IDLE_ARGUMENTS = (
    *("trust_remote_code", "dtype", "torch_dtype", "attn_implementation", "use_cache"),
    *("padding", "padding_side", "pad_to_multiple_of", "truncation", "restore_suffix"),
)


class Retrieval(Struct, frozen=True, kw_only=True):
    """The defaults are for a model whose files say nothing."""

    why_no_embeddings: str | None = None
    why_no_reranking: str | None = None
    names_pooling: bool = False
    """If not, the model was probably not trained for embeddings."""
    prompt: str = ""
    """The default instruction: a prefix of each text, or a system message in a chat."""
    chat_kwargs: dict[str, Any] | None = None
    """Set if texts go through the chat template. It always has `add_generation_prompt`."""
    max_tokens: int | None = None
    dimensions: int | None = None
    """How many values of an embedding are kept by default."""
    labels: tuple[int, int] | None = None
    """A reranker's tokens for relevant and irrelevant."""


def cut_text(
    tokens: Sequence[int], prompt_of: Callable[[str], Sequence[int]], *limits: int | None
) -> Sequence[int]:
    """Shortens a prompt to the lowest limit, and keeps what `prompt_of` puts after any text."""
    most = min(filter(None, limits), default=len(tokens))
    if len(tokens) <= most:
        return tokens
    ending = len(list(takewhile(bool, map(eq, prompt_of("a")[::-1], prompt_of("b")[::-1]))))
    ending = min(ending, most)
    return [*tokens[: most - ending], *tokens[len(tokens) - ending :]]


class _Module(Struct, frozen=True):
    """An entry of modules.json: one stage on the way from text to embedding or score."""

    type: str
    path: str = ""

    @property
    def kind(self) -> str:
        """A class of the model's own keeps its full name, since it could compute anything."""
        is_standard = self.type.startswith("sentence_transformers.")
        return self.type.rpartition(".")[2] if is_standard else self.type


class _ModelSettings(Struct, frozen=True):
    """config_sentence_transformers.json. `activation_fn` is idle: our scores run from 0 to 1."""

    model_type: str = "SentenceTransformer"
    prompts: dict[str, str | None] = {}
    default_prompt_name: str | None = None
    similarity_fn_name: str | None = None
    truncate_dim: _Count | None = None


class _InputSettings(Struct, frozen=True):
    """sentence_bert_config.json. The keys for a `task`, such as `query_length`, are idle."""

    transformer_task: str = "feature-extraction"
    modality_config: dict[str, dict[str, Any]] = {}
    processing_kwargs: dict[str, dict[str, Any]] = {}
    max_seq_length: _Count | None = None
    do_lower_case: bool = False


class _LogitScore(Struct, frozen=True):
    true_token_id: int
    false_token_id: int | None = None


def read_retrieval(path: Path, header: GgufHeader | None = None) -> Retrieval:
    """`path` is a model folder or a GGUF file, whose `header` may have been read already."""
    if not path.is_dir():
        return _from_gguf((header or read_gguf_header(path)).metadata)
    if not (path / "modules.json").exists():
        return Retrieval()
    try:
        return _from_folder(path)
    except (StartupError, DecodeError, ValidationError) as error:
        reason = f"this model's sentence-transformers files cannot be read: {error}"
        return Retrieval(why_no_embeddings=reason, why_no_reranking=reason)


def why_no_embeddings(path: str) -> str | None:
    return read_retrieval(Path(path)).why_no_embeddings


def _from_gguf(metadata: Mapping[str, Any]) -> Retrieval:
    number = metadata.get(f"{metadata.get('general.architecture')}.pooling_type")
    if number in (None, -1, 0):  # Unspecified, or none.
        return Retrieval()
    mode = _GGUF_MODES.get(number) if isinstance(number, int) else None
    needed = None if mode == "lasttoken" else f"the pooling_type {mode or number}"
    return Retrieval(why_no_embeddings=_embeddings_need(needed), names_pooling=True)


def _from_folder(folder: Path) -> Retrieval:
    modules = json.decode(read_text(folder / "modules.json"), type=list[_Module])
    settings = convert(_read_if_any(folder / "config_sentence_transformers.json"), _ModelSettings)
    inputs, unsupported = _read_inputs(folder)

    kinds = [module.kind for module in modules]
    for_embeddings = unsupported or _unsupported_stage(folder, modules)
    if "Normalize" not in kinds and settings.similarity_fn_name not in (None, "cosine"):
        for_embeddings = for_embeddings or (
            f"their own lengths, for the similarity_fn_name {settings.similarity_fn_name}"
        )

    labels = for_scores = None
    if "LogitScore" in kinds or settings.model_type == "CrossEncoder":
        others = [kind for kind in kinds if kind not in ("Transformer", "LogitScore")]
        labels = _read_labels(folder, modules)
        if others:
            for_scores = f"a {others[0]} module"
        elif labels is None:
            for_scores = "a raw logit (there is no false_token_id)"
        for_scores = unsupported or for_scores
    return replace(
        inputs,
        why_no_embeddings=_embeddings_need(for_embeddings),
        why_no_reranking=for_scores and f"this model's scores need {for_scores}, which klpm lacks",
        names_pooling="Pooling" in kinds,
        prompt=settings.prompts.get(settings.default_prompt_name or "") or "",
        dimensions=settings.truncate_dim,
        labels=labels,
    )


def _read_inputs(folder: Path) -> tuple[Retrieval, str | None]:
    """Reads the Transformer module's settings. Also names one that we lack, if there is any."""
    values = _read_if_any(folder / "sentence_bert_config.json")
    settings = convert(values, _InputSettings)
    processing = settings.processing_kwargs
    arguments = processing.get("common", {}) | processing.get("text", {})
    for key in _OVERRIDES:
        arguments |= convert(values.get(key) or {}, dict[str, Any])
    chat_kwargs = {"add_generation_prompt": False, **processing.get("chat_template", {})}
    for name in chat_kwargs.keys() & {*_LENGTH_ARGUMENTS, *_IDLE_ARGUMENTS}:
        arguments[name] = chat_kwargs.pop(name)

    # Newer releases keep max_seq_length in the tokenizer's settings.
    saved_length = _read_if_any(folder / "tokenizer_config.json").get("model_max_length")
    lengths = [*map(arguments.get, _LENGTH_ARGUMENTS), settings.max_seq_length, saved_length]
    is_chat = "message" in settings.modality_config
    inputs = Retrieval(
        chat_kwargs=chat_kwargs if is_chat else None,
        max_tokens=next((length for length in lengths if type(length) is int), None),
    )

    usual_output = _USUAL_OUTPUTS.get(settings.transformer_task)
    call = settings.modality_config.get("message" if is_chat else "text", {})
    output = call.get("method_output_name", usual_output)
    unsupported = sorted(arguments.keys() - {*_LENGTH_ARGUMENTS, *_IDLE_ARGUMENTS})
    if settings.do_lower_case:
        unsupported.append("do_lower_case")
    if usual_output is None:
        unsupported.append(f"transformer_task {settings.transformer_task}")
    elif output != usual_output:
        unsupported.append(f"method_output_name {output}")
    return inputs, f"the setting {unsupported[0]}" if unsupported else None


def _unsupported_stage(folder: Path, modules: list[_Module]) -> str | None:
    for module in modules:
        if module.kind == "Pooling":
            modes = _pooling_modes(folder / module.path / "config.json")
            if modes != ["lasttoken"]:
                return f"the pooling mode {' and '.join(modes)}"
        elif module.kind not in ("Transformer", "Normalize", "Dropout"):
            return f"a {module.kind} module"
    return None


def _pooling_modes(file: Path) -> list[str]:
    """A file either names its modes, or has a flag for each. The default is the mean.

    `include_prompt` is idle, since the last token follows the prompt.
    """
    settings = read_json_object(file)
    named = settings.get("pooling_mode")
    if named:
        return [str(mode) for mode in named] if isinstance(named, list) else [str(named)]
    flags = [name for name, is_on in settings.items() if name.startswith(_MODE_PREFIX) and is_on]
    return [name.removeprefix(_MODE_PREFIX) for name in flags] or ["mean"]


def _read_labels(folder: Path, modules: list[_Module]) -> tuple[int, int] | None:
    """None without two labels: the score is then a raw logit, which the engine does not give."""
    for module in modules:
        if module.kind == "LogitScore":
            score = convert(read_json_object(folder / module.path / "config.json"), _LogitScore)
            if score.false_token_id is not None:
                return score.true_token_id, score.false_token_id
    return None


def _embeddings_need(needed: str | None) -> str | None:
    supported = "only last-token pooling, scaled to length 1, is supported"
    return needed and f"this model's embeddings need {needed}; {supported}"


def _read_if_any(file: Path) -> dict[str, Any]:
    return without_nulls(read_json_object(file)) if file.exists() else {}
