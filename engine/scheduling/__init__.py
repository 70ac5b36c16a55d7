"""Who runs next, and with how many tokens. Private: may change in any release."""
