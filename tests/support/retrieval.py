"""Writes the files with which sentence-transformers describes an embedder or a reranker."""

import json

LAST_TOKEN = {
    "Pooling": {
        "word_embedding_dimension": 64,
        "pooling_mode_lasttoken": True,
        "pooling_mode_mean_tokens": False,
    },
    "Normalize": {},
}


def save_modules(folder, modules=LAST_TOKEN, *, model=None, inputs=None):
    """`modules` has the config of each that follows the Transformer.

    `model` is config_sentence_transformers.json, and `inputs` is sentence_bert_config.json.
    """
    listing = [{"name": "0", "path": "", "type": "sentence_transformers.models.Transformer"}]
    files = {"config_sentence_transformers.json": model, "sentence_bert_config.json": inputs}
    for index, (kind, config) in enumerate(modules.items(), start=1):
        name = kind if "." in kind else f"sentence_transformers.models.{kind}"
        listing.append({"name": str(index), "path": f"{index}_{kind}", "type": name})
        files[f"{index}_{kind}/config.json"] = config
    for name, values in (files | {"modules.json": listing}).items():
        if values is not None:
            (folder / name).parent.mkdir(exist_ok=True)
            (folder / name).write_text(json.dumps(values))
    return folder
