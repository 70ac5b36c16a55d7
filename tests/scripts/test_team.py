"""Real servers as a team runs them: tenants, misses, the log, the trace and KV events."""

import json
import random
import re
import sys
import urllib.error
import urllib.request
from concurrent.futures import ThreadPoolExecutor

import msgspec
import pytest
import zmq

from klpm.engine.errors import StartupError
from klpm.scripts import simulate
from klpm.server.ipc.kv_events import open_publisher
from support.families import FAMILY_SHAPES
from support.models import save_tiny_llama
from support.server import running_server, wait_until

TENANTS = '[own]\nkey = "SECRET-3"\nweight = 2\n'
TEMPLATE = (
    "{{ tools | tojson if tools }}{% for m in messages %}<{{ m.role }}>{{ m.content }}{% endfor %}>"
)
POOL = 1024


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("team")
    save_tiny_llama(folder / "model", max_position_embeddings=1024)
    (folder / "tenants.toml").write_text(TENANTS)
    return folder


@pytest.fixture(scope="module")
def server(folder):
    events = {"enable_kv_cache_events": True, "topic": "kv@pod@model"}
    events |= {"endpoint": f"ipc://{folder}/events", "replay_endpoint": f"ipc://{folder}/replay"}
    flags = ["--api-key", "SECRET-1", "--api-key=SECRET-2", "--tenants", folder / "tenants.toml"]
    flags += ["--enable-log-requests", "--kv-events-config", json.dumps(events)]
    flags += ["--kv-cache-tokens", POOL, "--chat-template", TEMPLATE]
    flags += ["--tool-call-parser", "hermes"]
    with (
        open(folder / "log", "w") as log,
        running_server(folder / "model", *flags, stdout=log) as server,
    ):
        yield server


def post(server, path, body, key="SECRET-1"):
    with server.open(path, body, key) as response:
        return json.load(response)


def ask(server, prompt, key="SECRET-1", **fields):
    """Returns the cached tokens, and the miss."""
    is_chat = isinstance(prompt[0], dict)
    body = {"messages" if is_chat else "prompt": prompt, "max_tokens": 1, "return_cache_miss": True}
    reply = post(
        server, "/v1/chat/completions" if is_chat else "/v1/completions", body | fields, key
    )
    details = reply["usage"]["prompt_tokens_details"]
    return details["cached_tokens"], details.get("cache_miss")


def metric(server, pattern):
    with urllib.request.urlopen(f"{server.url}/metrics") as response:
        found = re.search(f"^{pattern}.* (\\S+)$", response.read().decode(), re.M)
    return float(found[1]) if found else 0


def text(rng, tokens):
    return rng.choices(range(10, 250), k=tokens)


def test_each_key_works_and_a_tenants_cache_is_its_own(server):
    prompt = text(random.Random("keys"), 50)
    assert ask(server, prompt)[0] == 0
    assert ask(server, prompt, "SECRET-2") == (49, None)
    assert ask(server, prompt, "SECRET-3") == (0, {"reason": "new", "token": 0})
    assert ask(server, prompt, "SECRET-3") == (49, None)
    assert ask(server, prompt, "SECRET-3", cache_salt="x") == (0, {"reason": "new", "token": 0})
    assert metric(server, 'klpm:tenant_cached_tokens_total.*"own"') == 49
    assert metric(server, 'klpm:tenant_time_to_first_token_seconds_count.*"own"') == 3
    for key, status in (("SECRET-3", 403), ("SECRET-4", 401)):
        with pytest.raises(urllib.error.HTTPError, match=str(status)):
            post(server, "/reset_prefix_cache", {}, key)
        wait_until(lambda s=status: metric(server, f'klpm:http_requests_total.*"{s}"') == 1)


@pytest.mark.parametrize("seed", range(3))
def test_planted_misses(server, seed):
    rng = random.Random(seed)
    post(server, "/reset_prefix_cache", {})
    prompt, place = text(rng, rng.randint(100, 200)), rng.randint(2, 98)
    assert ask(server, prompt) == (0, {"reason": "new", "token": 0})
    assert ask(server, prompt) == (len(prompt) - 1, None)
    edited = [*prompt[:place], 5, *prompt[place + 1 :]]
    assert ask(server, edited) == (place, {"reason": "differs", "token": place})
    assert ask(server, prompt + [7] * 20) == (len(prompt), {"reason": "new", "token": len(prompt)})
    lost = {"token": len(prompt) - 1}
    assert ask(server, prompt, prompt_logprobs=0) == (0, lost | {"reason": "unresumable"})
    evicted = metric(server, "klpm:evicted_tokens_total")
    for _ in range(3):
        ask(server, text(rng, POOL // 2))
    assert ask(server, prompt) == (0, lost | {"reason": "evicted"})
    assert metric(server, "klpm:evicted_tokens_total") >= evicted + len(prompt)
    assert metric(server, 'klpm:cache_misses_total.*"evicted"') == seed + 1
    assert metric(server, "klpm:kv_cache_fill_perc") > 0.9
    assert metric(server, "vllm:kv_cache_usage_perc") == 0


@pytest.mark.parametrize("changed", ["tools", 0, 1, 2, 3])
def test_the_part_of_a_chat_that_differs(server, changed):
    def chat(changed):
        words = {part: "same " + ("other" if part == changed else "words") for part in parts}
        roles = ["system", "user", "assistant", "user"]
        messages = [{"role": role, "content": words[index]} for index, role in enumerate(roles)]
        function = {"name": "look_up", "description": words["tools"]}
        return messages, {"tools": [{"type": "function", "function": function}]}

    parts, salt = ["tools", 0, 1, 2, 3], {"cache_salt": f"chat {changed}"}
    prompts = []
    for messages, fields in (chat(None), chat(changed)):
        _, miss = ask(server, messages, **fields, **salt)
        body = {"messages": messages, **fields}
        prompts.append(post(server, "/v1/chat/completions/render", body)["token_ids"])
    token = next(i for i, (a, b) in enumerate(zip(*prompts, strict=False)) if a != b)
    place = changed if changed == "tools" else f"messages[{changed}]"
    assert miss == {"reason": "differs", "token": token, "place": place}


def test_a_hybrid_model_that_lacks_a_checkpoint(tmp_path):
    model = save_tiny_llama(tmp_path, **FAMILY_SHAPES["qwen3.5"], max_position_embeddings=1024)
    prompt = text(random.Random(0), 500)
    with running_server(model, "--kv-cache-tokens", 2048) as server:
        ask(server, prompt)
        assert ask(server, [*prompt[:300], 5, 5]) == (256, {"reason": "unresumable", "token": 300})


def test_the_log_has_a_line_for_each_request_and_no_secret(server, folder):
    def lines():
        return list(map(json.loads, (folder / "log").read_text().splitlines()))

    ask(server, "A SECRET prompt", "SECRET-3", n=2, max_tokens=3, ignore_eos=True)
    with pytest.raises(urllib.error.HTTPError):
        post(server, "/v1/responses/resp_SECRET", {})
    wait_until(lambda: lines() and lines()[-1]["status"] == 405)
    served, refused = lines()[-2:]
    assert (refused["tenant"], refused["route"]) == ("key-1", "/v1/responses/{response_id}")
    assert 0 <= served["queue_seconds"] <= served["ttft"] <= served["seconds"]
    (rendered,) = post(server, "/v1/completions/render", {"prompt": "A SECRET prompt"})
    expected = {"tenant": "own", "route": "/v1/completions", "status": 200, "completion_tokens": 6}
    assert served.items() >= (expected | {"prompt_tokens": len(rendered["token_ids"])}).items()
    assert served["miss"]["reason"] == "new" and "SECRET" not in (folder / "log").read_text()


def test_events_are_published_and_replayed(server, folder):
    def events_of(frames):
        _, events, rank = msgspec.msgpack.decode(frames[-1])
        assert (frames[-3], rank) == (b"kv@pod@model", 0)
        return events

    rng = random.Random("events")
    with (
        zmq.Context() as context,
        context.socket(zmq.SUB) as live,
        context.socket(zmq.DEALER) as past,
    ):
        live.rcvtimeo = past.rcvtimeo = 30_000
        live.connect(f"ipc://{folder}/events"), live.subscribe("kv@")
        wait_until(lambda: ask(server, text(rng, 20)) and live.poll(100))
        post(server, "/reset_prefix_cache", {})
        while events_of(cleared := live.recv_multipart()) != [{"type": "AllBlocksCleared"}]:
            pass
        ask(server, text(rng, 40), "SECRET-3")
        ask(server, prompt := text(rng, 40))
        (stored,) = events_of(frames := live.recv_multipart())
        assert (stored["token_ids"], stored["parent_block_hash"]) == (prompt[:32], None)
        assert (len(stored["block_hashes"]), stored["block_size"]) == (2, 16)
        assert int.from_bytes(frames[1]) == int.from_bytes(cleared[1]) + 1
        past.connect(f"ipc://{folder}/replay"), past.send_multipart([b"", cleared[1]])
        replayed = [past.recv_multipart()[1:] for _ in range(3)]
        assert replayed == [cleared, frames, [b"", b"\xff" * 8, b""]]


@pytest.mark.parametrize(
    ("config", "named"),
    [
        ("{", "truncated"),
        ('{"enable_kv_cache_events": true, "max_queue_size": 1}', "max_queue_size"),
        ('{"topic": "t"}', "no effect unless enable_kv_cache_events"),
        ('{"enable_kv_cache_events": true, "endpoint": "nowhere"}', "cannot use nowhere"),
    ],
)
def test_a_bad_config_of_events(config, named):
    with pytest.raises(StartupError, match=named):
        open_publisher(config)


def test_events_without_pyzmq(monkeypatch):
    monkeypatch.setitem(sys.modules, "zmq.asyncio", None)
    assert open_publisher(None) is None
    with pytest.raises(StartupError, match="pip install pyzmq"):
        open_publisher('{"enable_kv_cache_events": true}')


def test_the_simulator_agrees_with_recorded_traffic(folder, capsys):
    """Short chats on two system prompts, which hold their replies and overflow the cache."""
    rng, trace, usages = random.Random(0), folder / "trace.jsonl", []
    systems = [text(rng, 45) for _ in range(2)]
    chats = [rng.choice(systems).copy() for _ in range(12)]

    def take_turn(chat):
        chat += text(random.Random(str(chat)), 13) + [chats.index(chat) + 10] * 9
        body = {"prompt": chat, "max_tokens": 12, "ignore_eos": True, "return_token_ids": True}
        reply = live.post("/v1/completions", body)
        chat += reply["choices"][0]["token_ids"]
        usages.append(reply["usage"])

    flags = "--kv-cache-tokens", POOL, "--record-trace", trace
    with running_server(folder / "model", *flags) as live, ThreadPoolExecutor(2) as clients:
        for _ in range(40):
            list(clients.map(take_turn, rng.sample(chats, 2)))
    cached = sum(usage["prompt_tokens_details"]["cached_tokens"] for usage in usages)
    share = cached / sum(usage["prompt_tokens"] for usage in usages)
    flags = f"--trace {trace} --load 0.1 --cache-sizes {POOL} 100000 --plot {folder}/sizes.png"
    simulate.main([*flags.split(), "--json"])
    small, large = (run["cached_fraction"] for run in json.loads(capsys.readouterr().out)["runs"])
    assert small == pytest.approx(share, abs=0.03) and large > share + 0.1
    assert (folder / "sizes.png").stat().st_size > 0
