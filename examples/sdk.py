"""Asks two questions through the OpenAI SDK. The second finds the system prompt in the cache.

Start `klpm serve` first. OPENAI_BASE_URL and OPENAI_API_KEY point this script at another server.
"""

import os

from openai import OpenAI

SHOP = (
    "You answer questions for a bookshop. The shop is called Paper Moon. It is on Harbour Street "
    "in Bristol. It opens at 9 am and closes at 6 pm. It is closed on Sundays. It sells new and "
    "used books, maps and postcards. Answer in one short sentence."
)


def main() -> None:
    client = OpenAI(
        base_url=os.environ.get("OPENAI_BASE_URL", "http://127.0.0.1:8000/v1"),
        api_key=os.environ.get("OPENAI_API_KEY", "none"),  # The SDK insists on some key.
    )
    model = client.models.list().data[0].id
    for question in ("When is the shop closed?", "What does the shop sell?"):
        reply = client.chat.completions.create(
            model=model,
            messages=[{"role": "system", "content": SHOP}, {"role": "user", "content": question}],
            temperature=0,
            max_tokens=32,
        )
        print(question, reply.choices[0].message.content)
        if (usage := reply.usage) and (details := usage.prompt_tokens_details):
            print(f"  {details.cached_tokens} of {usage.prompt_tokens} prompt tokens were cached")


if __name__ == "__main__":
    main()
