"""Prints a reply as its tokens arrive, and then the token counts.

Start `klpm serve` first. OPENAI_BASE_URL and OPENAI_API_KEY point this script at another server.
"""

import os

from openai import OpenAI


def main() -> None:
    client = OpenAI(
        base_url=os.environ.get("OPENAI_BASE_URL", "http://127.0.0.1:8000/v1"),
        api_key=os.environ.get("OPENAI_API_KEY", "none"),  # The SDK insists on some key.
    )
    stream = client.chat.completions.create(
        model=client.models.list().data[0].id,
        messages=[{"role": "user", "content": "What is the capital of Japan?"}],
        temperature=0,
        max_tokens=32,
        stream=True,
        stream_options={"include_usage": True},
    )
    with stream:  # Leaving early closes the connection, which aborts the request in the engine.
        for chunk in stream:
            for choice in chunk.choices:
                print(choice.delta.content or "", end="", flush=True)
            if usage := chunk.usage:  # Only the last chunk has it, and that one has no choices.
                print(f"\n{usage.prompt_tokens} tokens in, {usage.completion_tokens} tokens out")


if __name__ == "__main__":
    main()
