import json
import random
from itertools import pairwise

import pytest

from klpm.engine.text.replies.parts import CallArguments, CallEnd, CallStart, Text, Thought, joined
from klpm.engine.text.replies.reasoning import HARMONY, Reasoning, ReasoningTags
from klpm.engine.text.replies.reply_parser import ReplyParser
from klpm.engine.text.replies.tool_calls import FORMATS
from klpm.engine.text.replies.tool_parser import Callables
from support.chats import without_spellings, written

HERMES, LLAMA, XML = FORMATS["hermes"], FORMATS["llama3_json"], FORMATS["qwen3_coder"]
TAGS = ReasoningTags("<think>", "</think>")
OPTIONAL_TEXT = {"anyOf": [{"type": "string"}, {"type": "null"}]}
SCHEMA = {"properties": {"city": {"type": "string"}, "days": {}, "zip": OPTIONAL_TEXT}}
ARGUMENTS = '{"city": "Málaga \\"</tool_call>; }\\n", "days": [1, 2], "zip": "29001"}'
CALL = [CallStart("weather"), CallArguments(ARGUMENTS), CallEnd()]
WRITTEN = written(HERMES, "weather", ARGUMENTS)
TAGGED = {name: format for name, format in FORMATS.items() if name != "openai"}
every_format = pytest.mark.parametrize("format", TAGGED.values(), ids=list(TAGGED))


def parser_for(format, reasoning=None, several=True):
    callables = Callables(format=format, functions={"weather": SCHEMA}, several=several)
    return ReplyParser(reasoning, callables)


def parse(format, pieces, **options):
    parser = parser_for(format, **options)
    parts = [part for piece in pieces for part in parser.feed(piece)]
    parts += parser.feed("", is_last=True)
    assert all(getattr(part, "text", "x") for part in parts)
    return without_spellings(joined(parts))


def parse_every_way(format, text, **options):
    whole = parse(format, [text], **options)
    for pieces in (list(text), *([text[:at], text[at:]] for at in range(len(text)))):
        assert parse(format, pieces, **options) == whole
    return whole


@every_format
def test_written_calls_are_read_back(format):
    text = format.write([("weather", format.spell(json.loads(ARGUMENTS)))] * 2)
    assert parse_every_way(format, text) == CALL * (2 if format.is_parallel else 1)
    assert parse(format, [text], several=False) == CALL
    unknown = written(format, "unknown", "{}")
    assert parse_every_way(format, unknown) == [Text(unknown)]


@every_format
def test_arguments_come_before_the_call_ends(format):
    if format == FORMATS["mistral_list"]:
        pytest.skip("its calls are held, since the model's own id follows the arguments")
    text = written(format, "weather", ARGUMENTS).partition("laga")[0]
    started = [CallStart("weather"), CallArguments('{"city": "Má')]
    assert without_spellings(joined(parser_for(format).feed(text))) == started
    assert parse(format, [text]) == [*started, CallEnd(broken_text=text)]


@pytest.mark.parametrize(
    ("name", "text", "parts"),
    [
        ("hermes", f"See. <{WRITTEN} Done", [Text("See. <"), *CALL, Text("Done")]),
        ("hermes", WRITTEN.removesuffix("_call>"), CALL),
        ("hermes", f'<tool_call>{{"arguments":{ARGUMENTS},"id":1,"name":"weather"}}', CALL),
        ("hermes", '<tool_call>{"name":"weather"}', [CALL[0], CallArguments("{}"), CALL[2]]),
        ("hermes", "a <tool", [Text("a <tool")]),
        ("llama3_json", '{"name": "weather"}', [Text('{"name": "weather"}')]),
        ("llama3_json", " Say {}", [Text(" Say {}")]),
        ("mistral", f"[TOOL_CALLS]weather[CALL_ID]a1[ARGS]{ARGUMENTS}", CALL),
        (
            "mistral_list",
            "[TOOL_CALLS] [" + ", ".join([written(LLAMA, "weather", ARGUMENTS)] * 2) + "]",
            CALL * 2,
        ),
        ("granite", f'<tool_call>[{{"arguments": {ARGUMENTS}, "name": "weather"}}]', CALL),
        ("qwen3_coder", written(XML, "weather", ARGUMENTS).removeprefix("<tool_call>\n"), CALL),
        (
            "gemma4",
            '<|tool_call>call:weather{ a:{<|"|>b<|"|>:[ ]}, c:[None,-1.5,true],d:bare}<tool_call|>',
            [
                CALL[0],
                CallArguments('{"a": {"b": []}, "c": [null, -1.5, true], "d": "bare"}'),
                CALL[2],
            ],
        ),
        ("qwen3_coder", "Use <function=weather> here", [Text("Use <function=weather> here")]),
        (
            "qwen3_coder",
            written(XML, "weather", '{"city": "1", "days": "True", "zip": "None"}'),
            [CALL[0], CallArguments('{"city": "1", "days": true, "zip": null}'), CALL[2]],
        ),
    ],
)
def test_the_ways_in_which_models_vary(name, text, parts):
    assert parse_every_way(FORMATS[name], text) == parts


@pytest.mark.parametrize("is_open", [False, True])
def test_a_call_that_is_only_considered_is_no_call(is_open):
    thought = f"I could write {WRITTEN} but no."
    text = f"<think>\n{thought}\n</think>\n\nI will not."
    expected = {
        "apart": [Thought(thought), Text("I will not.")],
        "in_text": [Text(text)],
        "not": [Text("I will not.")],
    }
    opening = "<think>\n" if is_open else ""
    for shown, parts in expected.items():
        reasoning = Reasoning(tags=TAGS, is_open=is_open, shown=shown, written_opening=opening)
        assert parse_every_way(HERMES, text.removeprefix(opening), reasoning=reasoning) == parts


@pytest.mark.parametrize("format", [format for format in TAGGED.values() if format.opening])
def test_calls_that_end_an_unclosed_thought_count(format):
    reasoning = Reasoning(tags=TAGS, is_open=True, shown="apart")
    call = written(format, "weather", ARGUMENTS)
    text = f"Not {call} yet. Now:\n{call}\n"
    expected = [Thought(f"Not {call} yet. Now:"), *CALL]
    assert parse_every_way(format, text, reasoning=reasoning) == expected
    for ending in ("or not", "</think>"):
        parts = parse_every_way(format, f"{call}\n{ending}", reasoning=reasoning)
        assert parts == [Thought(f"{call}\n{ending}".removesuffix("\n</think>"))]
    parser = parser_for(format, reasoning)
    assert joined(parser.feed(call, is_last=True, is_cut_off=True)) == [Thought(call)]
    assert not parser.has_called


def test_reasoning_tokens_are_those_up_to_the_closing_tag():
    for pieces, count in (("<th|ink>|a|</think>|b|c", 4), ("<th|e|b", 0), ("<think>|a", 2)):
        parser = ReplyParser(Reasoning(tags=TAGS, is_open=False, shown="apart"), None)
        for piece in pieces.split("|"):
            parser.feed(piece)
        assert parser.reasoning_tokens == count


@every_format
def test_mangled_replies_never_crash_lose_text_or_depend_on_the_cut(format):
    rng = random.Random(0)
    junk = [
        "",
        *'{}"\\ \n0<]',
        "\\ud800",
        "NaN",
        "1e999",
        "[" * 50,
        *format.openings,
        format.closing,
        "[ARGS]",
        "[CALL_ID]",
        *TAGS,
    ]
    for _ in range(600):
        text = rng.choice(["", " ", "<think> a \n b </think>\n", "a</think>"])
        text += written(format, "weather", '{"city": "x", "days": 1}') * rng.randint(1, 2)
        for _ in range(rng.randint(0, 3)):
            at = rng.randrange(len(text))
            text = text[:at] + rng.choice(junk) + text[at + rng.choice([0, 1, 9]) :]
        shown = rng.choice(["apart", "in_text"])
        reasoning = Reasoning(tags=TAGS, is_open=rng.random() < 0.2, shown=shown)
        options = {"reasoning": reasoning, "several": rng.random() < 0.7}
        cuts = sorted([0, len(text), *rng.choices(range(len(text)), k=rng.choice([3, 60]))])
        parts = parse(format, [text[a:b] for a, b in pairwise(cuts)], **options)
        assert parts == parse(format, [text], **options)
        for before, part in pairwise(parts):
            if part == CallEnd():
                assert isinstance(json.loads(before.text.encode()), dict)
        if CallEnd() not in parts and shown == "in_text":
            kept = [p for p in parts if isinstance(p, Text | CallEnd)]
            assert "".join(p.text if isinstance(p, Text) else p.broken_text for p in kept) == text


THOUGHT = "<|channel|>analysis<|message|>Hm.<|end|><|start|>assistant"
NEXT = "<|end|><|start|>assistant"


@pytest.mark.parametrize(
    ("text", "parts"),
    [
        (f"{THOUGHT}<|channel|>final<|message|>Yes <|", [Thought("Hm."), Text("Yes <|")]),
        ("<|channel|>final <|constrain|>json<|message|>{}", [Text("{}")]),
        (THOUGHT + written(FORMATS["openai"], "weather", ARGUMENTS), [Thought("Hm."), *CALL]),
        (
            f"<|channel|>commentary<|message|>Wait.{NEXT}<|channel|>analysis to=functions.weather "
            f"<|constrain|>json<|message|>{ARGUMENTS}",
            [Text("Wait."), *CALL],
        ),
        (" to=python<|message|>1", [Text(" to=python<|message|>1")]),
        (
            " to=functions.weather<|message|>{",
            [CALL[0], CallArguments("{"), CallEnd(" to=functions.weather<|message|>{")],
        ),
        (f"{THOUGHT}<|channel|>fin", [Thought("Hm.")]),
        ("No header", [Text("No header")]),
    ],
)
def test_the_channels_of_harmony(text, parts):
    reasoning = Reasoning(tags=HARMONY, is_open=False, shown="apart")
    assert parse_every_way(FORMATS["openai"], text, reasoning=reasoning) == parts
