"""A reply that is sent back renders as it was generated, in every dialect."""

import pytest

from klpm.engine.text.tokenizer.tokenizer import load_tokenizer
from support.chats import DIALECTS, GEMMA_THOUGHT, HARMONY_THOUGHT, TEMPLATES, check_turns_go_on

THOUGHTS = {
    "text after the results, and keywords hidden": GEMMA_THOUGHT,
    "channels": HARMONY_THOUGHT,
    "only the first system message": "<think>Pondering.</think>",
    "only the last system message": "<think>\nPondering.\n</think>",
    "a line break before each call": "<think>\nPondering.\n</think>\n\n",
    "XML calls, and a user is needed": "<think>\nPondering.\n</think>\n\n",
    "no empty reply": "[THINK]Pondering.[/THINK]",
}


@pytest.mark.parametrize("name", TEMPLATES)
def test_each_prompt_goes_on_from_the_last_reply(api_with, tiny_model, name):
    api = api_with(load_tokenizer(tiny_model, TEMPLATES[name]))
    for dialect in DIALECTS.values():
        check_turns_go_on(api, dialect, THOUGHTS.get(name, ""))
