"""Whatever a release made public is still there. Additions pass, and removals fail.

released_surface.txt holds one fact on each line. The tests gather the same facts from the installed
klpm by public ways alone (imports, the command and HTTP), so this file also runs on old releases.
To pin a new release, add the lines that `PYTHONPATH=tests python THIS_FILE` prints.
"""

import dataclasses
import inspect
import json
import os
import re
import subprocess
import sys
import tempfile
import urllib.request
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

import pytest
from prometheus_client.parser import text_string_to_metric_families

from klpm.engine import LLM
from support.models import save_tiny_llama
from support.server import running_server

RELEASED = Path(__file__).with_name("released_surface.txt").read_text().splitlines()
KLPM = Path(sys.executable).with_name("klpm")
MODULES = ["klpm.engine", "klpm.engine.analysis"]
COMMANDS = [
    "serve",
    "chat",
    "cache",
    "simulate",
    "solve",
    "doctor",
    "compile-kernels",
    "bench serve",
    "bench steps",
    "bench kernels",
    "bench host",
    "bench accuracy",
]
# What the manual tells torchrun to start.
TORCHRUN_ENTRY = (sys.executable, "-m", "klpm.scripts.serve")
LLM_OPTIONS = {
    "scheduling_policy": "klpm",
    "k": 2,
    "ties": "random",
    "eviction": "lru",
    "kv_cache_tokens": 256,
    "block_size": 16,
    "max_num_seqs": 4,
    "max_num_batched_tokens": 32,
    "enable_prefix_caching": True,
    "seed": 1,
    "device": "cpu",
    "dtype": "float32",
    "backend": "reference",
    "load_format": "auto",
    "max_model_len": 128,
    "gpu_memory_utilization": None,
    "tensor_parallel_size": 1,
    "enforce_eager": True,
    "chat_template": "{{ messages[0].content }}",
    "quantization": "int8",
    "kv_cache_dtype": "int8",
    "kv_disk_cache": None,
    "kv_disk_cache_gib": None,
    "kv_offloading_size": None,
    "speculation": "off",
    "tokenizer": None,
    "generation_config": "auto",
    "download_dir": None,
}


def python_facts():
    for module_name in MODULES:
        module = import_module(module_name)
        for name in module.__all__:
            value, label = getattr(module, name), f"python {module_name}.{name}"
            yield label
            if inspect.isclass(value):
                yield from class_facts(label, value)
            else:
                yield from signature_facts(label, value)


def class_facts(label, kind):
    for base in kind.__mro__:
        if base.__module__ == "builtins" and base is not object:
            yield f"{label} is a {base.__name__}"
    if dataclasses.is_dataclass(kind):
        for field in dataclasses.fields(kind):
            yield f"{label} has the field {field.name}"
    for name, method in inspect.getmembers(kind, inspect.isfunction):
        if not name.startswith("_") or name in ("__init__", "__enter__", "__exit__"):
            yield from signature_facts(f"{label}.{name}", method)


def signature_facts(label, function):
    required = []
    for position, parameter in enumerate(inspect.signature(function).parameters.values()):
        if parameter.kind in (parameter.VAR_POSITIONAL, parameter.VAR_KEYWORD):
            continue
        if parameter.default is parameter.empty:
            required.append(parameter.name)
        else:
            yield f"{label} takes {parameter.name}={parameter.default!r}"
        if parameter.kind is not parameter.KEYWORD_ONLY:
            yield f"{label} has {parameter.name} at position {position}"
    # One line for all of them, since a new required parameter would break every caller.
    yield f"{label} requires ({', '.join(required)})"


def command_facts(command):
    wide = os.environ | {"COLUMNS": "1000"}
    words = [KLPM, *command.split(), "--help"]
    text = subprocess.run(words, env=wide, capture_output=True, text=True, check=True).stdout
    # An entry starts at the left edge of its box. Its explanation may be on the next line.
    entries = re.findall(r"^│ (\S.*(?:\n│  .*)*)", text, re.MULTILINE)
    for entry in entries:
        invocation = re.split(r"\s{2,}", entry)[0]
        names = re.findall(r"--[\w-]+|^\[MODEL\]", invocation)
        for name in names:
            yield f"command {command}: {name}"
        for choices in re.findall(r"\{(.*?)\}", invocation):
            for choice in choices.split(","):
                yield f"command {command}: {names[0]} may be {choice}"
        defaults = re.findall(r"\(default: (.+?)\)", entry)  # Any before the last are prose.
        if defaults and defaults[-1] != "None":
            takes_a_list = "...]" in invocation
            for default in beginnings(defaults[-1]) if takes_a_list else [defaults[-1]]:
                yield f"command {command}: {names[0]} defaults to {default}"


def beginnings(default):
    """A list may gain entries at its end, so a release may have pinned any beginning of it."""
    entries = default.split()
    return [" ".join(entries[:count]) for count in range(1, len(entries) + 1)]


def get(server, path):
    with urllib.request.urlopen(server.url + path, timeout=60) as response:
        return response.read().decode()


def route_facts(server):
    document = json.loads(get(server, "/openapi.json"))
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            label = f"route {method.upper()} {path}"
            yield label
            if "requestBody" in operation:
                schema = operation["requestBody"]["content"]["application/json"]["schema"]
                yield from schema_facts(f"{label} body", schema, document["components"]["schemas"])


def schema_facts(label, schema, definitions):
    """Names each field by its path in the body, because the names of the schemas are private."""
    if "$ref" in schema:
        schema = definitions[schema["$ref"].split("/")[-1]]
    for name, inner in schema.get("properties", {}).items():
        yield f"{label}.{name}"
        if name not in schema.get("required", ()):
            yield f"{label}.{name} is optional"
        yield from schema_facts(f"{label}.{name}", inner, definitions)
    for choice in schema.get("enum", ()):
        yield f"{label} may be {choice}"
    for alternative in (*schema.get("anyOf", ()), *schema.get("oneOf", ())):
        yield from schema_facts(label, alternative, definitions)
    if "items" in schema:
        yield from schema_facts(f"{label}[]", schema["items"], definitions)


def metric_facts(server):
    server.post("/v1/completions", {"prompt": "Hello", "max_tokens": 2})
    for family in text_string_to_metric_families(get(server, "/metrics")):
        for sample in family.samples:
            yield f"metric {sample.name} is in a {family.type}"
            for label in sample.labels:
                yield f"metric {sample.name} has the label {label}"


def lost(prefix, facts):
    released = {line for line in RELEASED if line.startswith(prefix)}
    assert released, f"no released fact starts with {prefix!r}"
    return sorted(released - set(facts))


@contextmanager
def server_with_every_metric(model):
    with (
        tempfile.TemporaryDirectory() as cache,
        running_server(model, "--kv-disk-cache", cache, launcher=TORCHRUN_ENTRY) as running,
    ):
        yield running


@pytest.fixture(scope="module")
def server(tiny_model):
    with server_with_every_metric(tiny_model) as running:
        yield running


def test_python_names_and_signatures():
    assert lost("python ", python_facts()) == []


def test_the_option_keywords_of_llm(tiny_model):
    with LLM(tiny_model, **LLM_OPTIONS) as llm:
        assert llm.generate("Hello", progress=False)[0].outputs[0].token_ids
    with pytest.raises(TypeError, match="no_such_option"):
        LLM(tiny_model, no_such_option=1)


@pytest.mark.parametrize("command", COMMANDS)
def test_flags(command):
    assert lost(f"command {command}: ", command_facts(command)) == []


def test_routes_and_request_fields(server):
    assert lost("route ", route_facts(server)) == []


def test_metrics(server):
    assert lost("metric ", metric_facts(server)) == []


def print_facts():
    facts = set(python_facts())
    for command in COMMANDS:
        facts.update(command_facts(command))
    with (
        tempfile.TemporaryDirectory() as folder,
        server_with_every_metric(save_tiny_llama(folder)) as server,
    ):
        facts.update(route_facts(server), metric_facts(server))
    print("\n".join(sorted(facts)))


if __name__ == "__main__":
    print_facts()
