"""Lists and downloads the files of a repository on the Hugging Face hub.

huggingface_hub is imported late, because it is slow to import and seldom needed.
"""

import glob
import os
from pathlib import Path
from typing import NamedTuple

from klpm.engine.errors import StartupError

_LISTING_SECONDS = 10


class Listing(NamedTuple):
    files: list[str]
    gguf_architecture: str | None = None
    """What the hub has read from one of the repository's GGUF files."""
    is_from_cache: bool = False


def list_repository(repo_id: str, download_dir: str | None) -> Listing:
    """If the hub does not answer, lists the files that were downloaded before."""
    from huggingface_hub import HfApi

    try:
        info = HfApi().model_info(repo_id, timeout=_LISTING_SECONDS)
    except Exception as error:  # Its HTTP client's errors share no base class with its own.
        cached = cached_files(repo_id, download_dir)
        if not cached:
            raise _failure(repo_id, error) from None
        return Listing(cached, is_from_cache=True)
    files = [file.rfilename for file in info.siblings or []]
    return Listing(files, (info.gguf or {}).get("architecture"))


def download(
    repo_id: str, files: list[str], download_dir: str | None, *, from_cache: bool = False
) -> Path:
    """Returns the folder that holds them. Files that the repository lacks are skipped."""
    from huggingface_hub import snapshot_download

    try:
        folder = snapshot_download(
            repo_id,
            allow_patterns=[glob.escape(file) for file in files],
            cache_dir=download_dir and os.path.abspath(os.path.expanduser(download_dir)),
            local_files_only=from_cache,
        )
    except Exception as error:
        raise _failure(repo_id, error) from None
    return Path(folder)


def cached_files(repo_id: str, download_dir: str | None) -> list[str]:
    try:
        folder = download(repo_id, [], download_dir, from_cache=True)
    except StartupError:
        return []
    return [file.relative_to(folder).as_posix() for file in folder.rglob("*") if file.is_file()]


def _failure(repo_id: str, error: Exception) -> StartupError:
    from huggingface_hub import errors

    if isinstance(error, errors.GatedRepoError):
        reason = "it is gated: accept its licence on the hub and set HF_TOKEN"
    elif isinstance(error, errors.RepositoryNotFoundError):
        reason = "the hub has no such model (a private one needs HF_TOKEN)"
    else:
        reason = " ".join(str(error).split())
    return StartupError(f"{repo_id}: not a local path, and the download failed: {reason}")
