"""Puts conversations in any order of roles through each of llama.cpp's chat templates.

    PYTHONPATH=tests python tests/e2e/templates.py LLAMA_CPP [MODEL ...]

Every message must be in the prompt, in order, or the request must be refused. A supported family's
template may refuse none, must leave earlier messages in place, and in each dialect must show a
reply as it was generated. The template of each MODEL counts as supported too.
"""

import argparse
import sys
from collections import Counter
from pathlib import Path

from klpm.engine.errors import InvalidRequestError, StartupError
from klpm.engine.loading.sources.source import resolve_model
from klpm.engine.text.tokenizer.tokenizer import load_tokenizer
from support.chats import (
    DIALECTS,
    SUPPORTED_TEMPLATES,
    check_earlier_messages_stay,
    check_nothing_is_lost,
    check_turns_go_on,
    random_conversation,
)
from support.demo import fetch_demo_gguf
from support.scripted import scripted_server

CONVERSATIONS = 200


def outcomes_of(tokenizer, thought):
    """`thought` is None unless the template is of a supported family."""
    outcomes = Counter()

    def run(check, *arguments):
        try:
            check(*arguments)
            outcomes["right"] += 1
        except InvalidRequestError as error:
            outcomes["refused" if thought is None else "FAILED"] += 1
            outcomes[str(error)[:50]] += 1
        except AssertionError:
            outcomes["FAILED"] += 1
            outcomes[check.__name__] += 1

    for seed in range(CONVERSATIONS):
        run(check_nothing_is_lost, tokenizer, *random_conversation(seed))
        if thought is not None:
            run(check_earlier_messages_stay, tokenizer, *random_conversation(seed))
    if thought is not None:
        with scripted_server(tokenizer, 2**15) as api:
            for dialect in DIALECTS.values():
                run(check_turns_go_on, api, dialect, thought)
    return +outcomes


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("llama_cpp", type=Path)
    parser.add_argument("models", nargs="*")
    arguments = parser.parse_args()
    cases = [
        (file.stem, str(file), SUPPORTED_TEMPLATES.get(file.stem))
        for file in sorted((arguments.llama_cpp / "models/templates").glob("*.jinja"))
    ]
    cases += [
        (model, load_tokenizer(resolve_model(model, weights=False).path).chat_template, "")
        for model in arguments.models
    ]
    total = Counter()
    for name, template, thought in cases:
        try:
            outcomes = outcomes_of(load_tokenizer(fetch_demo_gguf(), template), thought)
        except StartupError as error:
            outcomes = Counter({str(error): 1})
        print(f"{name}: {dict(outcomes)}", flush=True)
        total += outcomes
    print({key: total[key] for key in ("right", "refused", "FAILED")}, f"in {len(cases)} templates")
    sys.exit(total["FAILED"] > 0)


if __name__ == "__main__":
    main()
