"""Turns text and chats into tokens, and tokens into replies. Private: may change in any release."""
