"""Turns logits into tokens. Private: may change in any release."""
