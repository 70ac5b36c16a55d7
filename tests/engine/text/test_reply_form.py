"""From a request to its prompt, its grammar and its parts, with small templates of our own."""

import json
import shutil
from functools import cache

import pytest
from llguidance import LLMatcher, LLTokenizer

from klpm.engine.errors import InvalidRequestError
from klpm.engine.frontend.frontend import Frontend
from klpm.engine.frontend.requests import Chat, GenerationRequest, ToolChoice
from klpm.engine.protocol import EngineInfo, TokenEvent
from klpm.engine.sampling.params import SamplingParams
from klpm.engine.text.replies.parts import CallArguments, CallEnd, CallStart, Text, Thought
from klpm.engine.text.replies.tool_calls import FORMATS
from klpm.engine.text.tokenizer.tokenizer import load_tokenizer
from support.chats import GEMMA_THOUGHT, HARMONY_THOUGHT, TEMPLATES, without_spellings, written
from support.models import EOS_ID, edit_json

HI = [{"role": "user", "content": "hi"}]
TAGS = ["<think>", "</think>", "<tool_call>", "</tool_call>", "[TOOL_CALLS]", "[ARGS]"]
TAGS += ["<|tool_call|>", "<|tool_call>", "<tool_call|>", '<|"|>', "<|channel>", "<channel|>"]
TAGS += ["<|channel|>", "<|message|>", "<|constrain|>", "<|start|>", "<|end|>", "<|call|>"]
SCHEMA = {
    "type": "object",
    "properties": {"city": {"type": "string"}, "days": {"type": "integer"}},
    "required": ["city"],
}
ARGUMENTS = '{"city": "Málaga", "days": 2}'
CALL = [CallStart("weather"), CallArguments(ARGUMENTS), CallEnd()]
CALL_TEMPLATES = {
    "gemma4": "<|tool_call>call:{{ f.name }}{{ '{' }}{% for k, v in f.arguments | items %}"
    '{{ k }}:<|"|>{{ v }}<|"|>{% endfor %}}<tool_call|>',
    "granite": "<|tool_call|>[{{ f | tojson }}]",
    "hermes": "<tool_call>{{ f | tojson }}</tool_call>",
    "llama3_json": '{"name": "{{ f.name }}", "parameters": {{ f.arguments | tojson }}}',
    "mistral": "[TOOL_CALLS]{{ f.name }}[ARGS]{{ f.arguments | tojson }}",
    "mistral_list": "[TOOL_CALLS][{{ f | tojson }}]",
    "qwen3_coder": "<tool_call><function={{ f.name }}>{% for k, v in f.arguments | items %}"
    "<parameter={{ k }}>{{ v }}</parameter>{% endfor %}</function></tool_call>",
}
OTHER_OPENINGS = [("granite", "<|tool_call|>", "<tool_call>"), ("qwen3_coder", "<tool_call>\n", "")]
MAY_THINK = "{% if enable_thinking is false %}<think></think>{% endif %}"
MUST_THINK = "<think>\n"


def template(call=CALL_TEMPLATES["hermes"], ending=MAY_THINK, head="{{ tools | tojson }}"):
    return (
        head + "{% for m in messages %}{{ m.role }}:{{ m.reasoning_content }}{{ m.content }}"
        "{{ m.tool_call_id }}{% for c in m.tool_calls %}{% set f = c.function %}"
        + call
        + "{% endfor %}</s>{% endfor %}{% if add_generation_prompt %}assistant:"
        + ending
        + "{% endif %}"
    )


def tools(schema=SCHEMA, **fields):
    return [{"type": "function", "function": {"name": "weather", "parameters": schema, **fields}}]


class Model:
    def __init__(self, folder, source):
        self.tokenizer = load_tokenizer(folder, source)
        info = EngineInfo("none", "cpu", "float32", self.tokenizer.vocab_size, 4096, 4096, 16)
        self.frontend = Frontend(tokenizer=self.tokenizer, info=info, eos_token_ids=[EOS_ID])
        vocabulary = self.tokenizer.vocabulary([EOS_ID])
        self.vocabulary = LLTokenizer(vocabulary.tokenizer_json, eos_token=EOS_ID)

    def choice(self, chat=None, mode="auto", apart=True, strict=True, **params):
        request = GenerationRequest(
            prompt=chat or Chat(messages=HI),
            params=SamplingParams(max_tokens=None, **params),
            tool_choice=ToolChoice(mode=mode),
            separates_reasoning=apart,
            is_schema_strict=strict,
        )
        return self.frontend.prepare([request])[0][0]

    def prompt(self, messages=HI, **fields):
        ids = self.choice(Chat(messages=messages, **fields), mode="none").prompt_token_ids
        return self.tokenizer.decode(ids, skip_special_tokens=False)

    def parts(self, text, *arguments, **options):
        """None if the grammar forbids this reply."""
        choice = self.choice(*arguments, **options)
        grammar = choice.submission.sampling.grammar
        matcher = LLMatcher(self.vocabulary, grammar, log_level=0) if grammar else None
        for token in [*self.tokenizer.encode(text, add_special_tokens=False), EOS_ID]:
            if matcher:
                allowed = matcher.compute_logit_bias()
                assert not matcher.is_error(), matcher.get_error()
                if not allowed[token]:
                    return None
                matcher.consume_token(token)
            choice.feed(TokenEvent(0, token, 0, "stop" if token == EOS_ID else None))
        return without_spellings(choice.take_delta().parts)


@pytest.fixture(scope="module", params=["spelled tags", "special tags"])
def model_with(request, tiny_model, tmp_path_factory):
    folder = shutil.copytree(tiny_model, tmp_path_factory.mktemp("tags") / "model")
    if request.param == "special tags":
        added = {str(320 + i): {"content": tag, "special": True} for i, tag in enumerate(TAGS)}
        edit_json(folder / "tokenizer_config.json", added_tokens_decoder=added)
    return cache(lambda source: Model(folder, source))


@pytest.mark.parametrize("name", CALL_TEMPLATES)
def test_forced_and_strict_calls_start_after_the_reasoning(model_with, name):
    model, format = model_with(template(CALL_TEMPLATES[name])), FORMATS[name]
    assert model.tokenizer.tool_format("auto") == format
    good = written(format, "weather", ARGUMENTS)
    extra_key = written(format, "weather", '{"city": "x", "days": 1, "more": 1}')
    wrong_type = written(format, "weather", '{"city": "x", "days": "x"}')
    loose, strict = (Chat(messages=HI, tools=tools(strict=s)) for s in (False, True))
    for chat, mode in ((loose, "required"), (strict, "auto")):
        assert model.parts(good, chat, mode) == CALL
        assert model.parts(f"<think>Hm.</think>\n\n{good}", chat, mode) == [Thought("Hm."), *CALL]
        for bad in (extra_key, wrong_type):
            assert model.parts(bad, chat, mode) is None
            assert model.parts(f"<think>Hm.</think>\n\n{bad}", chat, mode) is None
    assert model.parts("Sunny.", loose, "required") is None
    assert model.parts("Sunny.", strict) == [Text("Sunny.")]
    assert model.parts(extra_key, loose)[-1] == CallEnd()


@pytest.mark.parametrize(("name", "usual", "other"), OTHER_OPENINGS)
def test_another_opening_does_not_escape_a_strict_schema(model_with, name, usual, other):
    model, chat = (
        model_with(template(CALL_TEMPLATES[name])),
        Chat(messages=HI, tools=tools(strict=True)),
    )
    good, bad = (
        "So: " + written(FORMATS[name], "weather", arguments).replace(usual, other)
        for arguments in (ARGUMENTS, '{"days": 1}')
    )
    assert model.parts(good, chat) == [Text("So: "), *CALL]
    assert model.parts(bad, chat) is None


@pytest.mark.parametrize(
    ("constraint", "good", "bad"),
    [
        ({"json": json.dumps(SCHEMA)}, ARGUMENTS, "{}"),
        ({"regex": r"\d+/\d"}, "12/3", "12/"),
        ({"choice": ["yes", 'n"é']}, 'n"é', "maybe"),
        ({"choice": [f"no. {number}" for number in range(3000)]}, "no. 2999", "no. 3000"),
        ({"grammar": 'root ::= "a" [0-9]+'}, "a12", "a"),
        ({"grammar": 'start: "a" "b"+'}, "abb", "ba"),
    ],
)
def test_a_constraint_starts_after_the_reasoning(model_with, constraint, good, bad):
    must, may = model_with(template(ending=MUST_THINK)), model_with(template())
    asked = {"structured_outputs": constraint}
    assert must.parts(f"Hm.</think>\n\n{good}", **asked) == [Thought("Hm."), Text(good)]
    assert must.parts(f"Hm.</think>{good}", apart=False, **asked) == [Text(good)]
    assert must.parts(good, **asked) is must.parts(f"</think>{bad}", **asked) is None
    assert may.parts(good, **asked) == may.parts(good, apart=False, **asked) == [Text(good)]
    assert may.parts(f"<think>Hm.</think>{good}", apart=False, **asked) is None


def test_free_text_has_both_tags(model_with):
    parts = model_with(template(ending=MUST_THINK)).parts("Hm.</think>Yes", apart=False)
    assert parts == [Text("<think>\nHm.</think>Yes")]


def test_reasoning_effort_and_an_open_last_message(model_with):
    model = model_with(template())
    assert model.prompt(reasoning_effort="none").endswith("assistant:<think></think>")
    assert model.prompt(reasoning_effort="low").endswith("assistant:")
    begun = [*HI, {"role": "assistant", "content": "<think>So "}]
    assert model.prompt(begun, continue_final_message=True).endswith("assistant:<think>So ")
    as_variable = {"continue_final_message": True}
    assert model.prompt(begun, template_kwargs=as_variable).endswith("assistant:<think>So ")
    parts = model.parts("no.</think>No", Chat(messages=begun, continue_final_message=True))
    assert parts == [Thought("no."), Text("No")]


def test_what_cannot_be_enforced_is_refused_only_if_strict(model_with):
    model = model_with(template())
    schema = {"type": "array", "items": {"type": "integer"}, "uniqueItems": True}
    assert model.parts("[1, 1]", json_schema=schema, strict=False) == [Text("[1, 1]")]
    assert model.parts("[true]", json_schema=schema, strict=False) is None
    with pytest.raises(InvalidRequestError, match="uniqueItems"):
        model.choice(json_schema=schema)
    with pytest.raises(InvalidRequestError, match="uniqueItems"):
        model.choice(Chat(messages=HI, tools=tools({"properties": {"a": schema}}, strict=True)))


def history(arguments, id="call_1"):
    call = {"id": id, "function": {"name": "weather", "arguments": arguments}}
    return [
        *HI,
        {"role": "assistant", "tool_calls": [call], "reasoning": "Pondered."},
        {"role": "tool", "content": "sunny", "tool_call_id": id},
    ]


def test_a_conversation_has_one_prompt_however_it_is_spelled(model_with):
    model = model_with(template())
    reordered = {"strict": True, "parameters": SCHEMA, "description": "", "name": "weather"}
    prompt = model.prompt(history(ARGUMENTS), tools=tools())
    assert prompt == model.prompt(history(json.loads(ARGUMENTS)), tools=[{"function": reordered}])
    call_id = prompt.partition("sunny")[2].partition("</s>")[0]
    assert len(call_id) == 9 and call_id.isalnum() and "Pondered." in prompt


@pytest.mark.parametrize("name", ["hermes", "mistral", "qwen3_coder"])
def test_arguments_that_are_no_json_are_shown_as_sent(model_with, name):
    model = model_with(template(CALL_TEMPLATES[name]))
    assert "{city: Mál" in model.prompt(history("{city: Mál"), tools=tools())


@pytest.mark.parametrize(
    "source",
    [
        template(head="You help with garden tools."),
        "{% for m in messages if m.role in ('user', 'assistant') %}{{ m.content }}{% endfor %}",
    ],
)
def test_what_a_template_would_drop_reaches_the_prompt_once(model_with, source):
    prompt = model_with(source).prompt(history(ARGUMENTS), tools=tools())
    assert [prompt.count(text) for text in ('"required"', "Málaga", "sunny")] == [1, 1, 1]


def test_a_format_that_no_parser_reads_is_refused(model_with):
    model = model_with(template("<function={{ f.name }}>{{ f.arguments | tojson }}</function>"))
    with pytest.raises(InvalidRequestError, match="no parser"):
        model.choice(Chat(messages=HI, tools=tools()))
    assert model.parts("Hello") == [Text("Hello")]


def test_marked_arguments_keep_to_a_nested_schema(model_with):
    model = model_with(TEMPLATES["text after the results, and keywords hidden"])
    stop = {"properties": {"at": {"type": ["integer", "null"]}, "by": {"enum": ["bus", 2]}}}
    properties = {"stops": {"type": "array", "items": {"$ref": "#/$defs/stop"}}, "type": {}}
    chat = Chat(messages=HI, tools=tools({"properties": properties, "$defs": {"stop": stop}}))

    def parts(arguments):
        call = f"<|tool_call>call:weather{arguments}<tool_call|>".replace("'", '<|"|>')
        return model.parts(GEMMA_THOUGHT + call, chat, mode="required")

    for good in ("{}", "{stops:[{at:null,by:'bus'},{by:2},{}]}", "{type:{a:['}',1]}}"):
        assert parts(good)[:2] == [Thought("Pondering."), CallStart("weather")]
    for bad in (
        "{stops:[{at:1.5}]}",
        "{stops:[{by:'car'}]}",
        "{,type:1}",
        "{other:1}",
        "{stops:1}",
    ):
        assert parts(bad) is None
    assert "type{}" in model.prompt(tools=chat.tools)
    patterned = tools({"properties": {"a": {"type": "string", "pattern": "a"}}}, strict=True)
    with pytest.raises(InvalidRequestError, match="strict about pattern"):
        model.choice(Chat(messages=HI, tools=patterned))


def test_grammars_allow_the_headers_of_harmony(model_with):
    model, final = model_with(TEMPLATES["channels"]), "<|channel|>final<|message|>"
    chat, thought = Chat(messages=HI, tools=tools(strict=True)), [Thought("Pondering.")]
    for header in (
        " to=functions.weather<|channel|>commentary json<|message|>",
        "<|channel|>commentary to=functions.weather <|constrain|>json<|message|>",
    ):
        for mode in ("auto", "required"):
            call = HARMONY_THOUGHT + header + ARGUMENTS
            assert model.parts(call, chat, mode=mode) == thought + CALL
            assert model.parts(header + '{"days": 2}', chat, mode=mode) is None
    assert model.parts(final + "Hi", chat) == [Text("Hi")]
    assert model.parts(final + "Hi", chat, mode="required") is None
    reply = HARMONY_THOUGHT + final + ARGUMENTS
    assert model.parts(reply, apart=False, json_schema=SCHEMA) == [*thought, Text(ARGUMENTS)]
    assert model.parts(final + "Hi", json_schema=SCHEMA) is None
