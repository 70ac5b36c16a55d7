"""Lets the model call a function, runs that function, and hands the result back to the model.

Start `klpm serve` first. OPENAI_BASE_URL and OPENAI_API_KEY point this script at another server.
"""

import json
import os

from openai import OpenAI
from openai.types.chat import (
    ChatCompletionFunctionToolParam,
    ChatCompletionMessageFunctionToolCallParam,
    ChatCompletionMessageParam,
)

WEATHER = {"London": "rainy", "Paris": "sunny", "Rome": "windy"}
TOOL: ChatCompletionFunctionToolParam = {
    "type": "function",
    "function": {
        "name": "get_weather",
        "description": "Today's weather in a city.",
        "parameters": {
            "type": "object",
            "properties": {"city": {"enum": list(WEATHER)}},
            "required": ["city"],
            "additionalProperties": False,
        },
    },
}


def get_weather(city: str) -> str:
    return f"It is {WEATHER[city]} in {city}."


def main() -> None:
    client = OpenAI(
        base_url=os.environ.get("OPENAI_BASE_URL", "http://127.0.0.1:8000/v1"),
        api_key=os.environ.get("OPENAI_API_KEY", "none"),  # The SDK insists on some key.
    )
    model = client.models.list().data[0].id
    messages: list[ChatCompletionMessageParam] = [
        {"role": "user", "content": "What is the weather in Paris?"}
    ]

    # The demo model is too small to decide on a call. With "required", klpm lets it write nothing
    # but a call that fits the schema. A model that was trained on tools can have "auto".
    reply = client.chat.completions.create(
        model=model,
        messages=messages,
        tools=[TOOL],
        tool_choice="required",
        parallel_tool_calls=False,
        temperature=0,
    )
    for call in reply.choices[0].message.tool_calls or []:
        assert call.type == "function"
        name, arguments = call.function.name, call.function.arguments
        result = get_weather(**json.loads(arguments))
        print(f"Call: {name}({arguments})\nResult: {result}")
        past_call: ChatCompletionMessageFunctionToolCallParam = {
            "id": call.id,
            "type": "function",
            "function": {"name": name, "arguments": arguments},
        }
        messages.append({"role": "assistant", "tool_calls": [past_call]})
        messages.append({"role": "tool", "tool_call_id": call.id, "content": result})

    # A model that was trained on tools now answers from the result. The demo model was not, so
    # expect it to ignore the result or to repeat its call.
    reply = client.chat.completions.create(
        model=model,
        messages=messages,
        tools=[TOOL],
        tool_choice="none",
        temperature=0,
        max_tokens=24,
    )
    print("Answer:", reply.choices[0].message.content)


if __name__ == "__main__":
    main()
