"""Anthropic's Messages API. Private."""
