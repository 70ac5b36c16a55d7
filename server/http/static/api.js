// The server's routes. Every failure becomes a ServerError whose message can be shown as it is.

const POLL_TIMEOUT_MS = 5000;

export class ServerError extends Error {
  /** `status` is the HTTP status, if the server refused the request. */
  constructor(message, status) {
    super(message);
    this.status = status;
  }
}

export class Api {
  #authorization = {};

  useKey(key) {
    // A header holds bytes, and the server compares them with the key's UTF-8.
    const bytes = String.fromCharCode(...new TextEncoder().encode(key));
    this.#authorization = { Authorization: `Bearer ${bytes}` };
  }

  async modelName() {
    const response = await this.#poll("v1/models");
    return (await response.json()).data[0].id;
  }

  async health() {
    return (await this.#poll("health")).json();
  }

  /** Maps each metric's name, or `name/reason`, to its value. Of several, the last is kept. */
  async metrics() {
    const text = await (await this.#poll("metrics")).text();
    const samples = text.matchAll(/^([\w:]+)(?:.*,reason="(\w+)")?.* (\S+)$/gm);
    return new Map(
      Array.from(samples, ([, name, reason, value]) => [
        reason ? `${name}/${reason}` : name,
        Number(value),
      ]),
    );
  }

  /** Yields the chunks of a streamed chat completion. */
  async *chat(fields, signal) {
    const response = await this.#fetch("v1/chat/completions", {
      method: "POST",
      headers: { "Content-Type": "application/json" },
      body: JSON.stringify({ ...fields, stream: true, stream_options: { include_usage: true } }),
      signal,
    });
    for await (const line of linesOf(response)) {
      if (!line.startsWith("data:")) continue; // Blank lines and comments keep the stream alive.
      const data = line.slice("data:".length).trim();
      if (data === "[DONE]") return;
      const chunk = JSON.parse(data);
      if (chunk.error) throw new ServerError(`The reply failed: ${chunk.error.message}`);
      yield chunk;
    }
    throw new ServerError("The connection was lost before the reply ended.");
  }

  #poll(path) {
    return this.#fetch(path, { cache: "no-store", signal: AbortSignal.timeout(POLL_TIMEOUT_MS) });
  }

  async #fetch(path, options) {
    const headers = { ...options.headers, ...this.#authorization };
    const response = await fetch(path, { ...options, headers }).catch(() => {
      throw new ServerError("The server cannot be reached.");
    });
    if (response.ok) return response;
    const body = await response.json().catch(() => null); // A proxy's errors are not JSON.
    const reason = body?.error?.message ?? (response.statusText || "no reason was given");
    throw new ServerError(`The server answered ${response.status}: ${reason}`, response.status);
  }
}

/** Yields whole lines until the body ends or its connection breaks. */
async function* linesOf(response) {
  const reader = response.body.pipeThrough(new TextDecoderStream()).getReader();
  let unfinished = "";
  while (true) {
    const { done, value } = await reader.read().catch(() => ({ done: true }));
    if (done) return;
    const lines = (unfinished + value).split("\n");
    unfinished = lines.pop();
    yield* lines;
  }
}
