"""The Triton backend. Private: may change in any release."""
