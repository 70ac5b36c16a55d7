"""The model, its config and its weights. Private: may change in any release."""
