"""The page pool and the radix tree over it. Private: may change in any release."""
