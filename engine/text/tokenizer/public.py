"""What `LLM.get_tokenizer` returns: the parts of transformers' interface that scripts use most."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from klpm.engine.text.tokenizer.tokenizer import Tokenizer


class PublicTokenizer:
    def __init__(self, tokenizer: Tokenizer) -> None:
        self._tokenizer = tokenizer
        self.bos_token, self.eos_token = tokenizer.bos_token, tokenizer.eos_token
        self.eos_token_id = tokenizer.eos_token_id

    def encode(self, text: str, add_special_tokens: bool = True) -> list[int]:
        return self._tokenizer.encode(text, add_special_tokens=add_special_tokens)

    def decode(self, token_ids: int | Iterable[int], skip_special_tokens: bool = False) -> str:
        ids = token_ids if isinstance(token_ids, Iterable) else [token_ids]
        return self._tokenizer.decode(ids, skip_special_tokens=skip_special_tokens)

    def apply_chat_template(
        self,
        conversation: Sequence[Mapping[str, Any]],
        tools: Sequence[Mapping[str, Any]] | None = None,
        *,
        add_generation_prompt: bool = False,
        continue_final_message: bool = False,
        tokenize: bool = True,
        **variables: Any,
    ) -> list[int] | str:
        render = self._tokenizer.encode_chat if tokenize else self._tokenizer.render_chat
        return render(
            conversation,
            add_generation_prompt=add_generation_prompt,
            continue_final_message=continue_final_message,
            tools=tools or (),
            tool_format=self._tokenizer.tool_format("auto", has_tools=bool(tools)),
            template_kwargs=variables,
        )
