"""The rules by which all backends edit logits and pick tokens. Private."""
