"""Guesses a reply's next tokens from text that was seen before. Needs no torch. Private."""
