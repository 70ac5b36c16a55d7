// The live view. /health and /metrics hold only counts, so it cannot show anybody's prompt.

const POLL_MS = 1000;
const HISTORY_LENGTH = 60;
const LONGEST_GAP_MS = 10_000;
const REASONS = ["new", "differs", "evicted", "unresumable"];

const count = (value) => value.toLocaleString("en");
const percent = (share) => (share > 0 && share < 0.01 ? "<1%" : `${Math.round(share * 100)}%`);

/** Polls for as long as the page is in view, and calls `onConnect` whenever the server comes up. */
export async function watchServer(api, onConnect) {
  const gauges = {
    waiting: new Gauge("waiting", count),
    running: new Gauge("running", count),
    inUse: new Gauge("in-use", percent),
    hits: new Gauge("hits", percent),
  };
  let isUp = false;
  let sampledAt = performance.now();
  while (true) {
    try {
      const [health, metrics] = await Promise.all([api.health(), api.metrics()]);
      // After a gap in the samples, the old points would be drawn at the wrong time.
      if (performance.now() - sampledAt > LONGEST_GAP_MS) {
        for (const gauge of Object.values(gauges)) gauge.forget();
      }
      sampledAt = performance.now();
      showSample(gauges, health, metrics);
      showStatus("up", "Connected");
      if (!isUp) onConnect();
      isUp = true;
    } catch (error) {
      showStatus("down", error.status ? `Unavailable (${error.status})` : "Unreachable");
      isUp = false;
    }
    await new Promise((resolve) => setTimeout(resolve, POLL_MS));
    if (document.hidden) {
      await new Promise((resolve) => {
        document.addEventListener("visibilitychange", resolve, { once: true });
      });
    }
  }
}

function showSample(gauges, health, metrics) {
  const oldestWait = metrics.get("klpm:oldest_wait_seconds");
  const generated = metrics.get("vllm:generation_tokens_total");
  const lookedUp = metrics.get("vllm:prefix_cache_queries_total");
  const found = metrics.get("vllm:prefix_cache_hits_total");
  gauges.waiting.show(
    health.waiting,
    health.waiting ? `The oldest for ${oldestWait.toFixed(1)} s` : "The queue is empty",
  );
  gauges.running.show(health.running, `${count(generated)} tokens generated so far`);
  gauges.inUse.show(
    1 - health.free_pages / health.total_pages,
    `Requests hold ${count(health.used_pages)} of ${count(health.total_pages)} pages`,
  );
  const misses = REASONS.map((reason) => [reason, metrics.get(`klpm:cache_misses_total/${reason}`)])
    .filter(([, prompts]) => prompts > 0)
    .map(([reason, prompts]) => `${count(prompts)} ${reason}`);
  gauges.hits.show(
    lookedUp ? found / lookedUp : 0,
    `${count(found)} of ${count(lookedUp)} prompt tokens so far` +
      (misses.length ? `. Misses: ${misses.join(", ")}` : ""),
  );
}

function showStatus(state, text) {
  const status = document.getElementById("status");
  if (status.textContent === text) return; // A screen reader announces every write.
  status.textContent = text;
  status.className = state;
  document.querySelector("aside").classList.toggle("stale", state === "down");
}

/** A number and a plot of its history, with the newest point at the right edge. */
class Gauge {
  #element;
  #format;
  #history = [];

  constructor(id, format) {
    this.#element = document.getElementById(id);
    this.#format = format;
    const plot = this.#element.querySelector("svg");
    plot.setAttribute("viewBox", `0 0 ${HISTORY_LENGTH - 1} 1`);
    plot.setAttribute("preserveAspectRatio", "none");
  }

  show(value, caption) {
    this.#element.querySelector("strong").textContent = this.#format(value);
    this.#element.querySelector("p").textContent = caption;
    this.#history = [...this.#history, value].slice(-HISTORY_LENGTH);
    const top = Math.max(1, ...this.#history); // A share is always drawn against 100%.
    const left = HISTORY_LENGTH - this.#history.length;
    const line = this.#history.map((past, index) => `${left + index},${1 - past / top}`).join(" ");
    const area = `${left},1 ${line} ${HISTORY_LENGTH - 1},1`;
    this.#element.querySelector("polyline").setAttribute("points", line);
    this.#element.querySelector("polygon").setAttribute("points", area);
  }

  forget() {
    this.#history = [];
  }
}
