"""Generates, chats and scores with `LLM`, which runs the engine in this process with no server."""

from klpm import LLM, SamplingParams

PARIS, ROME = 7042, 7268
"""The demo model's token ids for " Paris" and " Rome". Another model has other ids."""


def main() -> None:
    greedy = SamplingParams(temperature=0, max_tokens=8, stop="\n")
    # With no model named, this is the demo model. The options are the flags of `klpm serve`.
    with LLM(kv_cache_tokens=16384) as llm:
        prompts = ["The capital of France is", "The capital of Italy is"]
        for prompt, result in zip(prompts, llm.generate(prompts, greedy), strict=True):
            print(f"Completion: {prompt}{result.outputs[0].text}")

        # The cache lasts from one call to the next, so the second round computes less.
        messages = [{"role": "user", "content": "What is the capital of Japan?"}]
        for _ in range(2):
            (result,) = llm.chat(messages, greedy)
            print(f"Chat: {result.outputs[0].text} ({result.num_cached_tokens} tokens cached)")

        items = [" France is", " Italy is"]
        scores = llm.score("The capital of", items, [PARIS, ROME], apply_softmax=True)
        for item, (paris, rome) in zip(items, scores, strict=True):
            print(f"Score:{item} Paris {paris:.2f}, Rome {rome:.2f}")


if __name__ == "__main__":
    main()
