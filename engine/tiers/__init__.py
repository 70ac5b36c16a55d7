"""Keeps KV pages below the pool, in host memory and on a disk. Private: may change in any release.

On rank 0, `prefetching` decides when pages move and `ledger` decides where. On every rank, `mover`
and `disk` move them.
"""
