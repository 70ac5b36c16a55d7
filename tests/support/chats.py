"""Chat templates of our own with the quirks of real ones, and checks for any template."""

import json
import random
import re
from itertools import count

from klpm.engine.text.replies.parts import CallStart

TOOLS = [
    {
        "type": "function",
        "function": {
            "name": name,
            "description": f"Does {name}.",
            "parameters": {
                "type": "object",
                "properties": {
                    "text": {"type": "string", "description": "A text"},
                    "size": {"type": "integer", "description": "A size"},
                },
                "required": ["text"],
            },
        },
    }
    for name in ("edit_file", "read_file")
]


def written(format, name, arguments):
    return format.write([(name, format.spell(json.loads(arguments)))])


def without_spellings(parts):
    return [CallStart(part.name) if isinstance(part, CallStart) else part for part in parts]


def _template(head="", system="", user="", assistant="", tool="", end="<assistant>"):
    """Each argument but `head` and `end` shows the message `m`. Other roles are dropped."""
    roles = {"system": system, "user": user, "assistant": assistant, "tool": tool}
    cases = "".join(
        f"{{% if m.role == '{role}' %}}{text}{{% endif %}}" for role, text in roles.items()
    )
    return (
        f"{head}{{% for m in messages %}}{cases}{{% endfor %}}"
        f"{{% if add_generation_prompt %}}{end}{{% endif %}}"
    )


def _refusing(condition):
    return f"{{% if {condition} %}}{{{{ raise_exception('Not here') }}}}{{% endif %}}"


def _alternating(counted="true"):
    return (
        f"{{% for m in messages[1 if messages[0].role == 'system' else 0:] if {counted} %}}"
        + _refusing("(m.role == 'user') != loop.index is odd")
        + "{% endfor %}"
    )


def _each_call(text):
    return "{% for c in m.tool_calls %}{% set f = c.function %}" + text + "{% endfor %}"


_TURN = "<{{ m.role }}>{{ m.content }}{{ eos_token }}"
_FIRST = "{% if loop.first %}" + _TURN + "{% endif %}"
_TOOLS = "{% if tools %}<tools>{{ tools | tojson }}{% endif %}"
_SPOKEN = "m.role != 'tool' and not m.tool_calls"
_LAST_USER = (
    "{% set ns = namespace(user=-1) %}{% for m in messages %}"
    "{% if m.role == 'user' %}{% set ns.user = loop.index0 %}{% endif %}{% endfor %}"
)
_MOVED_TOOLS = "{% if loop.index0 == ns.user %}" + _TOOLS + "{% endif %}"
_RECENT_THOUGHT = (
    "{% set pieces = m.content.split('</think>') %}"
    "{% set thought = m.reasoning_content or (pieces[0][7:] if pieces[1:] else '') %}"
    "<assistant>{% if loop.index0 > ns.user and thought %}"
    "{{ '<think>\\n' + thought | trim + '\\n</think>\\n\\n' }}{% endif %}"
    "{% set text = pieces[-1].lstrip('\\n') %}{{ text }}"
)
_BREAK = "{{ '\\n' if text or not loop.first }}"

TEMPLATES = {
    "any role": "{% for m in messages %}" + _TURN + "{% endfor %}<assistant>",
    "alternating roles": _template(
        _alternating(),
        user="<user>{{ messages[0].content + '\\n\\n' if messages[0].role == 'system' and "
        "loop.index == 2 }}{{ m.content | trim }}{{ eos_token }}",
        assistant=_TURN,
    ),
    "no system role": _template(user=_TURN, assistant=_TURN),
    "only the first system message": _template(
        "{# <think> #}", system=_FIRST, user=_TURN, assistant=_TURN, tool=_TURN
    ),
    "only the last system message": _template(
        "{{ messages | selectattr('role', 'eq', 'system') | map(attribute='content') | list "
        "| last | default('') }}",
        user=_TURN,
        assistant="<assistant>{{ m.content.split('</think>')[-1] }}{{ eos_token }}",
        end="<assistant>{{ '<think>\\n' }}",
    ),
    "tools but no calls": "{% if tools %}Write <|tool_call|>.{% endif %}"
    + _TOOLS
    + "{% for m in messages %}"
    + _TURN
    + "{% endfor %}<assistant>",
    "a line break before each call": _template(
        _LAST_USER + _TOOLS,
        system=_TURN,
        user=_TURN,
        assistant=_RECENT_THOUGHT
        + _each_call(_BREAK + "{{ '<tool_call>\\n' + f | tojson + '\\n</tool_call>' }}")
        + "{{ eos_token }}",
        tool=_TURN,
    ),
    "XML calls, and a user is needed": _template(
        _LAST_USER + _refusing("ns.user < 0") + _TOOLS,
        system=_refusing("not loop.first") + _TURN,
        user=_TURN,
        assistant=_RECENT_THOUGHT
        + _each_call(
            _BREAK + "<tool_call>\n<function={{ f.name }}>\n{% for k, v in f.arguments | items %}"
            "<parameter={{ k }}>\n{{ v }}\n</parameter>\n{% endfor %}</function>\n</tool_call>"
        )
        + "{{ eos_token }}",
        tool=_TURN,
        end="<assistant>{{ '<think>\\n' }}",
    ),
    "one call and no text": _template(
        _TOOLS,
        system=_TURN,
        user=_TURN,
        assistant=_refusing("m.tool_calls | length > 1")
        + "<assistant>{{ m.content if not m.tool_calls }}"
        + _each_call('{"name": "{{ f.name }}", "parameters": {{ f.arguments | tojson }}}')
        + "{{ eos_token }}",
        tool="<tool>{{ m.content | tojson }}",
    ),
    "tools and system message at the end": _template(
        _LAST_USER + _alternating(_SPOKEN),
        system=_refusing("not loop.first"),
        user=_MOVED_TOOLS + "[USER]{{ messages[0].content + '\\n\\n' if loop.last and "
        "messages[0].role == 'system' }}{{ m.content }}[/USER]",
        assistant="{{ '[TOOL_CALLS][' if m.tool_calls else m.content }}"
        + _each_call("{{ dict(f, id=c.id) | tojson }}{{ ']' if loop.last else ', ' }}")
        + "{{ eos_token }}",
        tool="[RESULT]{{ m.tool_call_id }}:{{ m.content }}",
        end="",
    ),
    "no empty reply": _template(
        "{# [THINK] #}" + _alternating(_SPOKEN) + _TOOLS,
        system=_TURN,
        user="[USER]{{ m.content }}[/USER]",
        assistant=_refusing("not (m.content or m.tool_calls)")
        + "{{ m.content }}"
        + _each_call("[TOOL_CALLS]{{ f.name }}[ARGS]{{ f.arguments | tojson }}")
        + "{{ eos_token }}",
        tool="[RESULT]{{ m.content }}",
        end="",
    ),
    "text after the results, and keywords hidden": _template(
        "{# <channel|> #}{% for t in tools or [] %}{% set f = t.function %}{{ f.name }}:"
        "{{ f.description }}{% for k, v in f.parameters.properties | items if k != 'type' %}"
        "{{ k }}{{ v }}{% endfor %}{% endfor %}",
        system=_TURN,
        user=_TURN,
        assistant="<assistant>"
        + "{{ '<|channel>thought\\n' + m.reasoning + '\\n<channel|>' if m.reasoning }}"
        + _each_call(
            "<|tool_call>call:{{ f.name }}{{ '{' }}{% for k, v in f.arguments | dictsort %}"
            '{{ k }}:<|"|>{{ v }}<|"|>{% endfor %}}<tool_call|>'
        )
        + "{% set ns = namespace(on=m.tool_calls) %}{% for r in messages[loop.index:] %}"
        "{% set ns.on = ns.on and r.role == 'tool' %}{{ r.content if ns.on }}{% endfor %}"
        "{{ m.content }}{{ eos_token }}",
    ),
    "channels": _template(
        _TOOLS,
        system=_FIRST,
        user=_TURN,
        assistant=_refusing("m.tool_calls and m.content and m.thinking")
        + "<|start|>assistant{% if m.tool_calls %}{% if m.thinking or (m.content and loop.last) %}"
        "<|channel|>analysis<|message|>{{ m.thinking or m.content }}<|end|><|start|>assistant"
        "{% endif %}{% set f = m.tool_calls[0].function %} to=functions.{{ f.name }}"
        "<|channel|>commentary json<|message|>{{ f.arguments | tojson }}<|call|>"
        "{% else %}<|channel|>final<|message|>{{ m.content }}<|end|>{% endif %}",
        tool=_TURN,
        end="<|start|>assistant",
    ),
}

_THINK = "<think>\nPondering.\n</think>\n\n"
GEMMA_THOUGHT = "<|channel>thought\nPondering.\n<channel|>"
HARMONY_THOUGHT = "<|channel|>analysis<|message|>Pondering.<|end|><|start|>assistant"
SUPPORTED_TEMPLATES = {
    **dict.fromkeys(("google-gemma-4-31B-it", "google-gemma-4-31B-it-interleaved"), GEMMA_THOUGHT),
    "openai-gpt-oss-120b": HARMONY_THOUGHT,
    **dict.fromkeys(("Qwen-Qwen3-0.6B", "Qwen3.5-4B"), _THINK),
    **dict.fromkeys(("Qwen-Qwen2.5-7B-Instruct", "Qwen3-Coder", "google-gemma-2-2b-it"), ""),
    **dict.fromkeys(("meta-llama-Llama-3.1-8B-Instruct", "meta-llama-Llama-3.2-3B-Instruct"), ""),
    **dict.fromkeys(("meta-llama-Llama-3.3-70B-Instruct", "microsoft-Phi-3.5-mini-instruct"), ""),
    "Qwen-QwQ-32B": "",
    "mistralai-Mistral-Nemo-Instruct-2407": "",
    "Mistral-Small-3.2-24B-Instruct-2506": "",
    "unsloth-mistral-Devstral-Small-2507": "",
    "mistralai-Ministral-3-14B-Reasoning-2512": "[THINK]Pondering.[/THINK]",
    "ibm-granite-granite-3.3-2B-Instruct": "<think>Pondering.</think>",
    "HuggingFaceTB-SmolLM3-3B": "<think>\nPondering.\n</think>\n",
    "deepseek-ai-DeepSeek-R1-Distill-Llama-8B": _THINK,
    "deepseek-ai-DeepSeek-R1-Distill-Qwen-32B": "",
}
"""Those in llama.cpp's models/templates that are of supported families, and how they think."""

_LABEL = re.compile(r"w\d+w")
_THOUGHT = re.compile(
    r"(<think>.*?(</think>|\Z)|\[THINK\].*?\[/THINK\]|<\|channel>.*?<channel\|>"
    r"|<\|channel\|>analysis.*?<\|start\|>assistant(?=<| to=))\n*",
    re.DOTALL,
)
_ROLES = ("system", "developer", "user", "user", "assistant", "call", "call", "tool")


def random_conversation(seed):
    """Any order of roles. Each text and each argument is a label, and the labels count up."""
    rng, labels, messages, unanswered = random.Random(seed), (f"w{n}w" for n in count()), [], []
    for _ in range(rng.randint(1, 9)):
        role = "tool" if unanswered and rng.random() < 0.8 else rng.choice(_ROLES)
        is_empty = rng.random() < (0.5 if role == "call" else 0.05)
        message = {"role": role, "content": "" if is_empty else next(labels)}
        if role in ("assistant", "call") and rng.random() < 0.4:
            message["reasoning_content"] = "Let me see."
        if role == "call":
            unanswered = [f"id{len(messages)}-{index}" for index in range(rng.choice([1, 1, 2]))]
            message |= {"role": "assistant", "tool_calls": []}
            for call_id in unanswered:
                arguments = json.dumps({"text": next(labels)})[: rng.choice([99] * 9 + [-1])]
                function = {"name": "edit_file", "arguments": arguments}
                message["tool_calls"].append({"id": call_id, "function": function})
        if role == "tool":
            message["tool_call_id"] = unanswered.pop(0) if unanswered else "unknown"
        messages.append(message)
    return messages, rng.choice([TOOLS, TOOLS, []])


def prompt_text(tokenizer, messages, tools=()):
    format = tokenizer.tool_format("auto")
    token_ids = tokenizer.encode_chat(messages, tools=tools, tool_format=format)
    return tokenizer.decode(token_ids, skip_special_tokens=False)


def check_nothing_is_lost(tokenizer, messages, tools):
    prompt = prompt_text(tokenizer, messages, tools)
    assert _LABEL.findall(prompt) == _LABEL.findall(json.dumps(messages)), prompt
    assert "KLPM" not in prompt and all(tool["function"]["description"] in prompt for tool in tools)


def check_earlier_messages_stay(tokenizer, messages, tools):
    """Up to its last label, each shorter conversation's prompt begins the whole one's."""
    whole = _THOUGHT.sub("", prompt_text(tokenizer, messages, tools))
    for length in range(1, len(messages)):
        if any(message["role"] == "user" for message in messages[:length]):
            prompt = _THOUGHT.sub("", prompt_text(tokenizer, messages[:length], tools))
            end = max((label.end() for label in _LABEL.finditer(prompt)), default=0)
            assert whole.startswith(prompt[:end]), (prompt, whole)


def count_thoughts(prompt):
    """Leaves out a block that ends the prompt."""
    return sum(block.end() < len(prompt) for block in _THOUGHT.finditer(prompt))


def thought_after(prompt, thought):
    if prompt.endswith("<channel|>"):
        return ""
    if prompt.endswith("<think>\n"):
        return (thought or _THINK).removeprefix("<think>\n")
    return thought


def answer(format, text):
    return "<|channel|>final<|message|>" * any(format.around_text) + text


def generated_call(format, words, name, arguments):
    call = format.write([(name, format.spell(arguments))])
    return words.join(format.around_text) * bool(format.opening) + call.removesuffix("<|call|>")


def generated_replies(format):
    """Replies with calls, in the ways that models spell them."""
    arguments = {"text": "Málaga\n", "size": 1}
    usual, compact = (("edit_file", format.spell(arguments, tight)) for tight in (False, True))
    call = format.write([usual])
    replies = [call, format.write([compact])]
    if any(format.around_text):  # A call ends with the reply's end token.
        header = "<|channel|>commentary to=functions.edit_file <|constrain|>json<|message|>"
        with_words = generated_call(format, "Editing.\n", "edit_file", arguments)
        return [call.removesuffix(format.closing), header + compact[1], with_words]
    if format.opening:
        replies += [f"Editing.{gap}{call}" for gap in ("", "\n", "\n\n")]
        replies.append(format.write([usual, ("read_file", usual[1])]))
    if format.is_object:
        replies.append(call.replace("\n", "").replace('"name": ', '"name":'))
    if format.id_mark:
        with_id = call.replace("[ARGS]", "[CALL_ID]abcdefghi[ARGS]")
        replies.append(with_id.replace("}}]", '}, "id": "abcdefghi"}]'))
    for other in format.other_openings:
        has_tag = other not in format.body
        replies.append(
            call.replace(format.opening, other) if has_tag else call[call.index(other) :]
        )
    return replies


class _Chat:
    path = "/v1/chat/completions"

    def start(self):
        return {"messages": [{"role": "system", "content": "Help."}], "tools": TOOLS}, "messages"

    def reply(self, response):
        message = response["choices"][0]["message"]
        results = [
            {"role": "tool", "tool_call_id": call["id"], "content": "Done."}
            for call in message.get("tool_calls", ())
        ]
        return [message], results


class _Responses:
    path = "/v1/responses"

    def start(self):
        tools = [{"type": "function", **tool["function"]} for tool in TOOLS]
        return {"instructions": "Help.", "input": [], "tools": tools}, "input"

    def reply(self, response):
        results = [
            {"type": "function_call_output", "call_id": item["call_id"], "output": "Done."}
            for item in response["output"]
            if item["type"] == "function_call"
        ]
        return response["output"], results


class _Messages:
    path = "/v1/messages"

    def start(self):
        tools = [
            {"name": f["name"], "description": f["description"], "input_schema": f["parameters"]}
            for f in (tool["function"] for tool in TOOLS)
        ]
        return {"system": "Help.", "messages": [], "tools": tools, "max_tokens": 999}, "messages"

    def reply(self, response):
        results = [
            {"type": "tool_result", "tool_use_id": block["id"], "content": "Done."}
            for block in response["content"]
            if block["type"] == "tool_use"
        ]
        answer = [{"role": "user", "content": results}] if results else []
        return [{"role": "assistant", "content": response["content"]}], answer


DIALECTS = {"chat": _Chat(), "responses": _Responses(), "messages": _Messages()}


def check_turns_go_on(api, dialect, thought=""):
    """Each prompt begins with the last one and its reply, but for reasoning that it leaves out.

    `api` is a scripted server, and `thought` is a block of reasoning that begins each reply.
    """
    tokenizer = api.tokenizer
    body, key = dialect.start()
    body[key].append({"role": "user", "content": "Begin."})
    so_far = ""
    format = tokenizer.tool_format("auto")
    calls = generated_replies(format)
    last, yes, no = (answer(format, text) for text in ("That is all.", "Yes.", "No."))
    for turn, text in enumerate([*calls, last, calls[0], yes, no]):
        api.say("")
        assert api.call(dialect.path, body)[0] == 200
        token_ids = memoryview(api.engine.last.prompt).cast("i")
        prompt = tokenizer.decode(token_ids, skip_special_tokens=False)
        if count_thoughts(prompt) < count_thoughts(so_far):
            kept = map(re.escape, _THOUGHT.sub("\0", so_far).split("\0"))
            assert re.match(r"\n*".join(kept), _THOUGHT.sub("", prompt)), (so_far, prompt)
        else:
            assert prompt.startswith(so_far), (so_far, prompt)
        reply = thought_after(prompt, thought) + text
        api.say(reply)
        own, results = dialect.reply(api.call(dialect.path, body)[1])
        assert bool(results) == (text in calls), text
        body[key] += own + (results or [{"role": "user", "content": f"Go on, {turn}."}])
        so_far = prompt + reply
