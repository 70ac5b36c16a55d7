"""The native CPU backend. Private: may change in any release."""
