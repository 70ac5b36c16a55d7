"""One tree over the sequences that are cached and the prompts that are waiting.

An edge is a run of whole pages, held as bytes so that comparing it is a `memcmp`. Because waiting
prompts are paths in the same tree, a page that comes or goes changes one node, however many
requests wait on it. Every walk is a loop: the tree can be thousands of nodes deep.
"""

from bisect import bisect_left
from collections.abc import Callable, Container, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

TOKEN_BYTES = 4


class Key(NamedTuple):
    tokens: bytes
    """Whole pages of int32 token ids."""
    salt: bytes = b""
    """Sequences with different salts share nothing."""


class PartialMatch(NamedTuple):
    """So many tokens are wanted. The last of them are the first of this cached page."""

    page: int
    tokens: int


@dataclass(eq=False, slots=True)
class Node:
    parent: "Node | None"
    first_page: bytes
    """The tokens by which its parent knows it. Under the root, the salt comes before them."""
    tokens: bytes
    start: int
    """Pages above this node."""
    end: int
    """Pages above this node and on its own edge."""
    children: dict[bytes, "Node"] = field(default_factory=dict)
    pages: list[int] = field(default_factory=list)
    """KV for a leading part of the edge."""
    cached_children: list[bytes] = field(default_factory=list)
    """The first pages of the children that have pages, sorted."""
    stored_worth: float = 0
    """The pages of computing that the tiers save on a path through here, less the time to load."""
    locks: int = 0
    """Running requests whose path includes this node."""
    last_used: int = 0
    waiters: list[int] = field(default_factory=list)
    """Tickets of the waiting requests whose path includes this node, the oldest first."""
    checkpoints: dict[bytes, Any] | None = None
    """See `CheckpointCache`. None if the model needs none."""

    @property
    def cached_end(self) -> int:
        return self.start + len(self.pages)

    @property
    def resumable_end(self) -> int:
        """The most pages that a match can skip by what this node has in the pool, or 0."""
        if self.checkpoints is None:
            return self.cached_end if self.pages else 0
        return self.end if self.checkpoints else 0

    @property
    def worth(self) -> float:
        """The pages of computing that a match through here saves, in the pool or below it."""
        return max(self.resumable_end, self.stored_worth)

    def path(self) -> Iterator["Node"]:
        """This node, then its ancestors up to the root."""
        node: Node | None = self
        while node is not None:
            yield node
            node = node.parent

    def pages_from_root(self) -> list[int]:
        pages = []
        for node in reversed(list(self.path())):
            pages += node.pages
        return pages


class RadixTree:
    def __init__(self, block_size: int) -> None:
        self.page_bytes = block_size * TOKEN_BYTES
        self.root = Node(parent=None, first_page=b"", tokens=b"", start=0, end=0)
        self._observers: list[Callable[[Node], None]] = []
        self._indexes: list[dict[Node, list[Any]]] = []

    def __iter__(self) -> Iterator[Node]:
        pending = [self.root]
        while pending:
            node = pending.pop()
            yield node
            pending += node.children.values()

    def new_index(self) -> dict[Node, list[Any]]:
        """An empty dict for lists of a node's waiters. `cut` copies a list and `join` drops one."""
        self._indexes.append({})
        return self._indexes[-1]

    def observe(self, observer: Callable[[Node], None]) -> None:
        self._observers.append(observer)

    def changed(self, node: Node) -> None:
        """Call it after changing a node's pages or waiters, or whether it can be evicted."""
        for observer in self._observers:
            observer(node)

    def child(self, node: Node, key: Key) -> Node | None:
        return node.children.get(self._next_page(node, key))

    def match(self, key: Key, near: Node | None = None) -> tuple[Node, int]:
        """The node that holds the last cached page of `key`, and how many pages are cached.

        `near` saves the walk from the root. It is cached, and agrees with `key` as far as both go.
        """
        node = near or self.root
        while node.parent and node.end * self.page_bytes > len(key.tokens):
            node = node.parent
        depth = node.end
        while depth == node.end:  # The whole edge matched, so the match may go on below it.
            child = self.child(node, key)
            if child is None or not child.pages:
                break
            node = child
            depth = min(child.start + self._shared(child, key), child.cached_end)
        return node, depth

    def match_within_page(self, node: Node, rest: Key, unusable: Container[int]) -> PartialMatch:
        """Of the cached pages that follow `node`, the one that shares most tokens with `rest`."""
        salt = rest.salt if node is self.root else b""
        wanted, cached = salt + rest.tokens, node.cached_children
        best = PartialMatch(page=0, tokens=0)
        # In sorted order, the longest common prefix is with a neighbour.
        middle = bisect_left(cached, wanted)
        for side in (range(middle - 1, -1, -1), range(middle, len(cached))):
            for index in side:
                first_page = cached[index]
                page = node.children[first_page].pages[0]
                if page in unusable:
                    continue
                shared = (common_length(first_page, wanted) - len(salt)) // TOKEN_BYTES
                if shared > best.tokens and len(first_page) == len(salt) + self.page_bytes:
                    best = PartialMatch(page, shared)
                break
        return best

    def extend(self, node: Node, key: Key) -> Node:
        """Makes sure that a node ends where `key` does. `node` is a known start of its path."""
        end = len(key.tokens) // self.page_bytes
        while node.end < end:
            first_page = self._next_page(node, key)
            if first_page not in node.children:
                rest = key.tokens[node.end * self.page_bytes :]
                node.children[first_page] = Node(
                    node, first_page, rest, node.end, end, checkpoints=_no_checkpoints_like(node)
                )
            child = node.children[first_page]
            node = self.cut(child, child.start + self._shared(child, key))
        return node

    def cut(self, node: Node, depth: int) -> Node:
        """Returns a node that ends at `depth`. If that takes a split, `node` is the lower half."""
        if depth == node.end:
            return node
        assert node.parent is not None
        kept = depth - node.start
        upper = Node(
            parent=node.parent,
            first_page=node.first_page,
            tokens=node.tokens[: kept * self.page_bytes],
            start=node.start,
            end=depth,
            pages=node.pages[:kept],
            stored_worth=min(node.stored_worth, depth),
            locks=node.locks,
            last_used=node.last_used,
            waiters=node.waiters.copy(),
            checkpoints=_no_checkpoints_like(node),
        )
        for index in self._indexes:
            if node in index:
                index[upper] = index[node].copy()
        node.parent.children[node.first_page] = upper
        node.parent = upper
        node.start = depth
        node.pages = node.pages[kept:]
        node.tokens = node.tokens[kept * self.page_bytes :]
        node.first_page = node.tokens[: self.page_bytes]
        upper.children[node.first_page] = node
        if node.pages:
            upper.cached_children.append(node.first_page)
        self.changed(node)
        self.changed(upper)
        return upper

    def join(self, node: Node) -> None:
        """Undoes a cut above `node`, unless something branches or ends there."""
        upper = node.parent
        assert upper is not None
        is_passed_through = upper.locks == node.locks and len(upper.waiters) == len(node.waiters)
        is_needed = len(upper.children) > 1 or upper.checkpoints
        if upper.parent is None or is_needed or not is_passed_through:
            return
        upper.parent.children[upper.first_page] = node
        node.parent, node.first_page, node.start = upper.parent, upper.first_page, upper.start
        node.tokens = upper.tokens + node.tokens
        node.pages = upper.pages + node.pages
        node.stored_worth = max(upper.stored_worth, node.stored_worth)
        upper.pages, upper.waiters = [], []  # So that no `NodeOrder` keeps it.
        for index in self._indexes:
            index.pop(upper, None)
        self.changed(upper)
        self.changed(node)

    def prune(self, node: Node) -> None:
        """Drops what is neither cached nor waited for, from `node` upwards."""
        while node.parent is not None and not node.children and not node.waiters:
            if node.pages:
                node.tokens = node.tokens[: len(node.pages) * self.page_bytes]
                node.end = node.cached_end
                node.stored_worth = min(node.stored_worth, node.end)
                return
            del node.parent.children[node.first_page]
            node = node.parent

    def _next_page(self, parent: Node, key: Key) -> bytes:
        offset = parent.end * self.page_bytes
        page = key.tokens[offset : offset + self.page_bytes]
        return key.salt + page if page and parent is self.root else page

    def _shared(self, node: Node, key: Key) -> int:
        """How many pages of the edge `key` follows. The first is known to match."""
        offset = node.start * self.page_bytes
        low, high = 1, node.end - node.start
        if key.tokens.startswith(node.tokens, offset):
            return high
        # Binary search: the first `low` pages match, and the first `high` pages do not.
        edge = memoryview(node.tokens)
        while high - low > 1:
            middle = (low + high) // 2
            if key.tokens.startswith(edge[: middle * self.page_bytes], offset):
                low = middle
            else:
                high = middle
        return low


def _no_checkpoints_like(node: Node) -> dict[bytes, Any] | None:
    return None if node.checkpoints is None else {}


def common_length(first: Sequence[int], second: Sequence[int]) -> int:
    for index, (one, other) in enumerate(zip(first, second, strict=False)):
        if one != other:
            return index
    return min(len(first), len(second))
