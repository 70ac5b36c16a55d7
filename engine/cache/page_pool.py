"""Hands out page numbers. The pages themselves live with the backend."""

from collections.abc import Callable, Sequence


class PagePool:
    def __init__(self, size: int) -> None:
        self.size = size
        self.on_give_back: Callable[[Sequence[int]], None] = lambda pages: None
        self._in_use = bytearray(size)
        # Returned pages go out again first, so the pool's memory is touched only as needed.
        self._returned: list[int] = []
        self._never_used = 0

    @property
    def free(self) -> int:
        return len(self._returned) + self.size - self._never_used

    def pages_in_use(self) -> list[int]:
        return [page for page in range(self._never_used) if self._in_use[page]]

    def take(self, count: int) -> list[int]:
        if count > self.free:
            raise RuntimeError(f"{count} pages are needed and {self.free} are free")
        kept = max(0, len(self._returned) - count)
        pages = self._returned[kept:][::-1]
        del self._returned[kept:]
        fresh = range(self._never_used, self._never_used + count - len(pages))
        self._never_used = fresh.stop
        pages.extend(fresh)
        for page in pages:
            self._in_use[page] = True
        return pages

    def give_back(self, pages: Sequence[int]) -> None:
        for page in pages:
            if not self._in_use[page]:
                raise RuntimeError(f"page {page} was freed twice")
            self._in_use[page] = False
        self._returned.extend(reversed(pages))
        self.on_give_back(pages)
