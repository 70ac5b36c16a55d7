"""A loopback server with the routes of the Hugging Face hub that a download uses."""

import hashlib
import json
import re
from dataclasses import dataclass, field
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import unquote, urlsplit

COMMIT = "c" * 40
TOKEN = "hf_accepted"


@dataclass
class Repository:
    files: dict[str, bytes]
    gated: bool = False
    architecture: str | None = None
    cuts: dict[str, int] = field(default_factory=dict)
    """For a file, the offset at which the next transfer of it breaks off."""
    down_after_cut: bool = False
    is_down: bool = False
    transfers: list[tuple[str, int]] = field(default_factory=list)
    """The file and the first offset of each transfer so far."""

    def fetched(self) -> set[str]:
        return {name for name, _ in self.transfers}


class Hub(ThreadingHTTPServer):
    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.repositories: dict[str, Repository] = {}


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        path = unquote(urlsplit(self.path).path)
        route = re.fullmatch(r"(?:/api/models)?/([^/]+/[^/]+)(?:/(\w+)/[^/]+/?(.*))?", path)
        repo_id, action, name = route.groups() if route else (None, None, None)
        repository = self.server.repositories.get(repo_id)
        if repository is None:
            self._reply(401, {"X-Error-Code": "RepoNotFound"})
        elif repository.is_down:
            self._reply(403, {})  # A status that the client does not wait on and retry.
        elif action == "resolve":
            self._send_file(repository, name)
        elif action == "tree":
            self._send_json(
                [
                    {"type": "file", "path": name, "size": len(data), "oid": _digest(data)}
                    for name, data in repository.files.items()
                ]
            )
        else:
            siblings = [{"rfilename": name} for name in repository.files]
            info = {"id": repo_id, "sha": COMMIT, "siblings": siblings}
            if repository.architecture:
                info["gguf"] = {"architecture": repository.architecture}
            self._send_json(info)

    do_HEAD = do_GET

    def log_message(self, *arguments):
        pass

    def _send_file(self, repository, name):
        # Anyone may list a gated repository. Only its files need the token.
        if repository.gated and self.headers["Authorization"] != f"Bearer {TOKEN}":
            return self._reply(401, {"X-Error-Code": "GatedRepo"})
        data = repository.files[name]
        headers = {"X-Repo-Commit": COMMIT, "ETag": f'"{_digest(data)}"'}
        if self.command == "HEAD":
            return self._reply(200, headers, data)
        wanted = re.fullmatch(r"bytes=(\d+)-", self.headers["Range"] or "")
        start = int(wanted[1]) if wanted else 0
        if wanted:
            headers["Content-Range"] = f"bytes {start}-{len(data) - 1}/{len(data)}"
        repository.transfers.append((name, start))
        cut = repository.cuts.pop(name, None)
        if cut is not None and repository.down_after_cut:
            repository.is_down = True
        sent = None if cut is None else cut - start
        self._reply(206 if wanted else 200, headers, data[start:], sent)

    def _send_json(self, value):
        self._reply(200, {"Content-Type": "application/json"}, json.dumps(value).encode())

    def _reply(self, status, headers, body=b"", sent=None):
        self.send_response(status)
        for name, value in {**headers, "Content-Length": str(len(body))}.items():
            self.send_header(name, value)
        self.end_headers()
        if self.command == "GET":
            self.wfile.write(body[:sent])


def _digest(data):
    return hashlib.sha1(data).hexdigest()
