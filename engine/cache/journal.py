"""Notes the pages that enter and leave the tree, for routers that follow what a replica holds."""

from xxhash import xxh64_intdigest

from klpm.engine.cache.prefix_cache import PrefixCache
from klpm.engine.cache.radix_tree import Node
from klpm.engine.protocol import CacheChange


class PageJournal:
    """Leaves out pages that are not full, and those with a salt, which are private."""

    def __init__(self, cache: PrefixCache) -> None:
        self._page_bytes = cache.tree.page_bytes
        self._hashes: dict[int, int] = {}
        """By page. Each covers all tokens up to the page's end."""
        self._changes: list[CacheChange] = []
        cache.on_new_pages = self._note

    def take(self) -> list[CacheChange]:
        changes, self._changes = self._changes, []
        return [CacheChange("cleared")] if changes and not self._hashes else changes

    def _note(self, node: Node, pages: list[int]) -> None:
        if len(pages) > len(node.pages):
            self._note_stored(node, pages)
            return
        gone = reversed(node.pages[len(pages) :])
        if hashes := [self._hashes.pop(page) for page in gone if page in self._hashes]:
            self._changes.append(CacheChange("removed", hashes))

    def _note_stored(self, node: Node, pages: list[int]) -> None:
        assert node.parent is not None
        size, first, before = self._page_bytes, len(node.pages), node.pages or node.parent.pages
        parent = self._hashes.get(before[-1]) if before else None
        has_salt = len(node.first_page) > size
        if has_salt or (before and parent is None):
            return
        hashes, last = [], parent or 0
        for index in range(first, len(pages)):
            tokens = node.tokens[index * size : (index + 1) * size]
            if min(memoryview(tokens).cast("i")) < 0:
                break
            last = self._hashes[pages[index]] = xxh64_intdigest(tokens, last)
            hashes.append(last)
        if hashes:
            tokens = node.tokens[first * size : (first + len(hashes)) * size]
            self._changes.append(CacheChange("stored", hashes, parent, tokens))
