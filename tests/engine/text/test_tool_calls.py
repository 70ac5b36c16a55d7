import json
import random

import pytest

from klpm.engine.text.tool_calls import FORMATS, format_for
from klpm.engine.text.tool_parser import ToolCall, ToolParser

HERMES, LLAMA = FORMATS["hermes"], FORMATS["llama3_json"]
CALL = ToolCall("weather", '{"city": "Málaga </tool_call>; }"}')


def parse(format, pieces, several=True):
    parser = ToolParser(format, {"weather"}, several)
    text = "".join(map(parser.feed, pieces))
    rest, calls = parser.finish()
    return text + rest, calls


@pytest.mark.parametrize(
    ("format", "text", "content", "count"),
    [
        (HERMES, "Let me see. <" + HERMES.write(*CALL), "Let me see. <", 1),
        (HERMES, HERMES.write(*CALL) + "\n" + HERMES.write(*CALL) + " Done", "Done", 2),
        (HERMES, HERMES.write(*CALL).removesuffix("</tool_call>"), "", 1),
        (HERMES, HERMES.write(*CALL)[:50], HERMES.write(*CALL)[:50], 0),
        (HERMES, HERMES.write("unknown", "{}"), HERMES.write("unknown", "{}"), 0),
        (HERMES, "a <tool", "a <tool", 0),
        (LLAMA, " \n" + LLAMA.write(*CALL) + "; " + LLAMA.write(*CALL), "", 1),
        (LLAMA, '{"name": "weather"}', '{"name": "weather"}', 0),
        (LLAMA, " Say " + LLAMA.write(*CALL), " Say " + LLAMA.write(*CALL), 0),
    ],
)
def test_any_cut_gives_the_same_result(format, text, content, count):
    for pieces in ([text], list(text), *([text[:at], text[at:]] for at in range(len(text)))):
        assert parse(format, pieces) == (content, [CALL] * count)
    assert parse(format, [text], several=False)[1] == [CALL] * min(1, count)


@pytest.mark.parametrize("format", [HERMES, LLAMA])
def test_mangled_calls_never_crash_lose_text_or_depend_on_the_cut(format):
    rng = random.Random(0)
    junk = [
        "",
        "{",
        "}",
        '"',
        "\\",
        "\\ud800",
        "NaN",
        "1e999",
        "[" * 2000,
        "<tool_call>",
        "[]",
        " ",
        "0",
    ]
    for _ in range(1500):
        text = format.write("weather", '{"a": 1, "b": "x"}') * rng.randint(1, 2)
        for _ in range(rng.randint(1, 3)):
            at = rng.randrange(len(text))
            text = text[:at] + rng.choice(junk) + text[at + rng.choice([0, 1, 9]) :]
        cuts = sorted(rng.choices(range(len(text) + 1), k=4))
        content, calls = parse(
            format, [text[a:b] for a, b in zip([0, *cuts], [*cuts, None], strict=True)]
        )
        assert (content, calls) == parse(format, [text]) and (calls or content == text)
        assert all(isinstance(json.loads(call.arguments.encode()), dict) for call in calls)


def test_the_format_follows_the_template():
    templates = ["{{ tools }}<tool_call>", "{{ tools }}", "{{ messages }}", None]
    assert [format_for("auto", t) for t in templates] == [HERMES, LLAMA, HERMES, HERMES]
    assert not format_for("auto", "{{ tools }}[TOOL_CALLS]").is_supported
