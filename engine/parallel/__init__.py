"""Tensor parallelism: the ranks, their launch and messages. Private: may change in any release."""
