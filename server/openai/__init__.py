"""OpenAI's API, with vLLM's additions: translates to and from the core's plain data. Private."""
