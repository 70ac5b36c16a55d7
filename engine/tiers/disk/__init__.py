"""The disk tier's files, index and threads. Needs no torch. Private: may change in any release."""
