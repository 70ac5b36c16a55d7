"""The web page."""

from fastapi import FastAPI

PAGE_PATHS: tuple[str, ...] = ()
"""They serve fixed files, and so need no API key."""


def add_page(app: FastAPI) -> None:
    pass
