"""Shows a reply's tool calls as the model wrote them, and whatever the template would drop."""

from klpm.engine.text.chat.messages import Call, Message, Verbatim
from klpm.engine.text.chat.splices import CallSplice, Splices
from klpm.engine.text.chat.traits import TemplateTraits
from klpm.engine.text.replies.scanner import WHITESPACE
from klpm.engine.text.replies.spelling import Spelling, is_compact, spelling_in
from klpm.engine.text.replies.tool_calls import ToolFormat


class PastCalls:
    """Give `fit` every message of a conversation, in order."""

    def __init__(self, traits: TemplateTraits, format: ToolFormat, splices: Splices) -> None:
        self._traits = traits
        self._format = format
        self._splices = splices
        self._models_ids: dict[str, str] = {}

    def fit(self, message: Message) -> None:
        if message.get("tool_call_id") in self._models_ids:
            message["tool_call_id"] = self._models_ids[message["tool_call_id"]]
        calls: list[Call] = message.get("tool_calls", [])
        if not calls:
            return
        traits = self._traits
        spellings = self._spellings(calls)
        has_verbatim = any(isinstance(call["function"]["arguments"], Verbatim) for call in calls)
        shows_calls = (traits.shows_verbatim_arguments or not has_verbatim) and (
            traits.shows_several_calls or len(calls) == 1
        )
        shows_text = traits.shows_text_beside_calls or not message["content"].strip()
        if traits.shows_calls and traits.call_format == self._format:
            is_written = spellings or not shows_calls
            self._splice(message, self._write(calls, spellings) if is_written else None, spellings)
        elif not (traits.shows_calls and shows_calls and shows_text):
            content = self._without_gap(message) if spellings else message["content"]
            message["content"] = content + self._write(calls, spellings)
            del message["tool_calls"]

    def _without_gap(self, message: Message) -> str:
        """The content, without the white space that the model wrote before its first call."""
        content: str = message["content"]
        inline = self._traits.inline_thought
        if inline and "reasoning" in message and content.endswith(inline[1]):
            return content  # That white space is ours, as a spelling has none after reasoning.
        return content.rstrip(WHITESPACE)

    def _spellings(self, calls: list[Call]) -> list[Spelling]:
        """Empty unless these are the calls of one of our replies, in their order."""
        spellings = []
        for index, call in enumerate(calls):
            spelling = spelling_in(call.sent_id, call["function"]["name"], self._format)
            if spelling is None or spelling.index != index:
                return []
            spellings.append(spelling)
        return spellings

    def _write(self, calls: list[Call], spellings: list[Spelling]) -> str:
        format = self._format
        if not spellings:
            return format.write(
                [(call["function"]["name"], self._arguments(call)) for call in calls]
            )
        written = []
        for call, spelling in zip(calls, spellings, strict=True):
            written.append(spelling.write(self._arguments(call, spelling), format))
            if models_id := spelling.models_id(format):
                self._models_ids[call["id"]] = models_id
        return "".join(written) + "]" * format.is_list

    def _arguments(self, call: Call, spelling: Spelling | None = None) -> str:
        """A string is taken for the model's own, unless its spaces show that it was rewritten."""
        sent, compact = call.sent_arguments, bool(spelling and spelling.is_compact)
        is_json = spelling and self._format.arguments == "json"
        if is_json and isinstance(sent, str) and is_compact(sent) == compact:
            return sent
        return self._format.spell(
            call["function"]["arguments"], compact, self._traits.writes_python
        )

    def _splice(self, message: Message, written: str | None, spellings: list[Spelling]) -> None:
        """Keeps a call in the message, since templates treat such a reply and its results apart."""
        traits, format = self._traits, self._format
        if message["content"]:
            message["content"] = message["content"].join(format.around_text)
        content = self._without_gap(message)
        gap = "" if spellings else message["content"][len(content) :]
        answer = content
        if traits.reasoning_tags and not traits.inline_thought:
            answer = content.rpartition(traits.reasoning_tags.closing)[2]
        text = gap + (written or "")
        has_gap = bool(gap or spellings) and answer[-1:] not in WHITESPACE
        if not traits.shows_text_beside_calls:
            content, text = "", content + text
        elif content and not answer:  # The template writes its own line breaks after reasoning.
            text = text.lstrip(WHITESPACE)
        elif not content:
            text = written or ""
        if not text:
            return
        first, *others = message["tool_calls"]
        head, _, tail = format.pieces
        splice = CallSplice(
            name=first["function"]["name"],
            opening=format.opening or head[0],
            text=text,
            follows_words=has_gap and traits.shows_text_beside_calls,
            last=written and (format.closing or ("]" if format.is_list else "}" + tail)),
        )
        arguments = {} if written else first["function"]["arguments"]
        function = {"name": self._splices.at_call(splice), "arguments": arguments}
        message["tool_calls"] = [{**first, "function": function}, *([] if written else others)]
        message["content"] = content
