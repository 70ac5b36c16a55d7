// The conversation. What the user or the model wrote enters the page only as text nodes.

const FOLLOW_WITHIN_PIXELS = 40;

const byId = (id) => document.getElementById(id);
const numberIn = (input) => (input.value === "" ? undefined : input.valueAsNumber);

export class Chat {
  #api;
  #askForKey;
  #messages = [];
  #replyInFlight = null; // Its AbortController.
  #log = byId("log");
  #input = byId("message");

  constructor(api, askForKey) {
    this.#api = api;
    this.#askForKey = askForKey;
  }

  start() {
    const form = byId("composer");
    form.addEventListener("submit", (event) => {
      event.preventDefault();
      this.#send();
    });
    // The browser can point at a bad setting only if it is in view.
    form.addEventListener("invalid", () => showSettings(true), { capture: true });
    this.#input.addEventListener("keydown", (event) => {
      if (event.key === "Enter" && !event.shiftKey && !event.isComposing) {
        event.preventDefault();
        form.requestSubmit();
      }
    });
    document.addEventListener("keydown", (event) => {
      if (event.key === "Escape" && !event.isComposing) this.#stop();
    });
    byId("stop").addEventListener("click", () => this.#stop());
    byId("clear").addEventListener("click", () => this.#clear());
    byId("show-settings").addEventListener("click", () => showSettings(byId("settings").hidden));
  }

  async #send() {
    const question = { role: "user", content: this.#input.value };
    if (this.#replyInFlight || !question.content.trim()) return;
    // A reply that New chat cuts short must not join the new conversation.
    const messages = this.#messages;
    const turn = new Turn(question.content);
    const reply = new AbortController();
    this.#input.value = "";
    this.#setReplyInFlight(reply);
    this.#log.append(turn.element);
    this.#log.scrollTop = this.#log.scrollHeight;
    try {
      for await (const chunk of this.#api.chat(requestFor([...messages, question]), reply.signal)) {
        this.#keepingEndInView(() => turn.add(chunk));
      }
      messages.push(question, { role: "assistant", content: turn.answer });
    } catch (error) {
      this.#keepingEndInView(() => {
        if (reply.signal.aborted) turn.showStopped();
        else turn.showError(error.message);
      });
      if (!reply.signal.aborted) this.#input.value ||= question.content; // Enter tries it again.
      if (error.status === 401) this.#askForKey();
    } finally {
      turn.element.setAttribute("aria-busy", "false");
      this.#setReplyInFlight(null);
    }
  }

  #stop() {
    this.#replyInFlight?.abort();
  }

  #clear() {
    this.#stop();
    this.#messages = [];
    this.#log.replaceChildren();
    this.#input.focus();
  }

  #setReplyInFlight(reply) {
    this.#replyInFlight = reply;
    // One of the two buttons is about to be hidden, so move the keyboard focus off it first.
    if (document.activeElement.matches("#send, #stop")) this.#input.focus();
    byId("send").hidden = reply !== null;
    byId("stop").hidden = reply === null;
  }

  /** Follows the growing reply, unless the reader has scrolled up. */
  #keepingEndInView(change) {
    const log = this.#log;
    const pixelsBelow = log.scrollHeight - log.scrollTop - log.clientHeight;
    change();
    if (pixelsBelow < FOLLOW_WITHIN_PIXELS) log.scrollTop = log.scrollHeight;
  }
}

function showSettings(isShown) {
  byId("settings").hidden = !isShown;
  byId("show-settings").setAttribute("aria-expanded", isShown);
  if (isShown) byId("system").focus();
}

function requestFor(messages) {
  const system = byId("system").value.trim();
  return {
    messages: system ? [{ role: "system", content: system }, ...messages] : messages,
    temperature: numberIn(byId("temperature")),
    max_tokens: numberIn(byId("max-tokens")),
    return_cache_miss: true,
  };
}

/** Drops the blank lines with which models open their reasoning and the answer after it. */
function appendText(element, text) {
  const shown = element.hasChildNodes() ? text : text.replace(/^\n+/, "");
  if (shown) element.append(shown);
}

function whyMissed(miss) {
  if (!miss) return "";
  const { reason, token, place } = miss;
  return {
    new: token ? "the rest is new" : "it is new",
    differs: `differs from an earlier one at token ${token}${place ? `, in ${place}` : ""}`,
    evicted: `${token} tokens were cached before an eviction`,
    unresumable: `could not be resumed at token ${token}`,
  }[reason];
}

/** One question and its reply. */
class Turn {
  element = byId("turn").content.firstElementChild.cloneNode(true);
  answer = "";
  #sentAt = performance.now();
  #firstTokenAt = null;

  constructor(question) {
    this.#part(".question").textContent = question;
    this.element.setAttribute("aria-busy", "true");
  }

  add(chunk) {
    for (const { delta, finish_reason } of chunk.choices) {
      if (delta.reasoning || delta.content || finish_reason) {
        this.#firstTokenAt ??= performance.now();
      }
      if (delta.reasoning) {
        this.#part(".reasoning").hidden = false;
        appendText(this.#part(".reasoning p"), delta.reasoning);
      }
      if (delta.content) {
        this.answer += delta.content;
        appendText(this.#part(".answer"), delta.content);
      }
      if (finish_reason === "length") {
        this.#part(".note").textContent = "The reply reached its limit of tokens.";
      }
    }
    if (chunk.usage) this.#showFigures(chunk.usage);
  }

  showStopped() {
    this.#part(".note").textContent = "Stopped, and left out of the conversation.";
  }

  showError(message) {
    this.#part(".error").textContent = message;
  }

  #showFigures(usage) {
    const milliseconds = Math.round(this.#firstTokenAt - this.#sentAt);
    const cached = usage.prompt_tokens_details?.cached_tokens ?? 0;
    this.#part(".first-token").textContent = `TTFT ${milliseconds} ms`;
    this.#part("meter").value = cached / usage.prompt_tokens;
    this.#part(".cached").textContent = `${cached} of ${usage.prompt_tokens} prompt tokens cached`;
    this.#part(".miss").textContent = whyMissed(usage.prompt_tokens_details?.cache_miss);
    this.#part(".generated").textContent = `${usage.completion_tokens} generated`;
    this.#part(".figures").hidden = false;
  }

  #part(selector) {
    return this.element.querySelector(selector);
  }
}
