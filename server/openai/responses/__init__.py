"""OpenAI's Responses API. Private."""
