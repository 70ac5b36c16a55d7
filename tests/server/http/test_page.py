"""The page's routes. tests/e2e/page.py drives the page itself in a browser."""

import re
from contextlib import closing
from pathlib import Path
from urllib.parse import urljoin

from klpm.server.http.page import PAGE_PATHS

STATIC = Path(__file__).parents[3] / "server/http/static"
REFERENCE = re.compile(r'(?:src=|href=|^import .* from )"(.*?)"', re.M)
MEDIA_TYPES = {
    "": "text/html",
    ".css": "text/css",
    ".js": "text/javascript",
    ".svg": "image/svg+xml",
}


def get(api, path):
    with closing(api.send(path)) as connection:
        response = connection.getresponse()
        return response.status, response.headers, response.read().decode()


def test_all_that_the_page_loads_is_open_and_stays_under_a_path_prefix(api_with):
    api = api_with(api_key="secret")
    base = "http://proxy.invalid/prefix"
    to_load, loaded = ["/"], {}
    while to_load:
        path = to_load.pop()
        status, _, loaded[path] = get(api, path)
        assert status == 200, path
        for reference in REFERENCE.findall(loaded[path]):
            url = urljoin(base + path, reference)
            assert url.startswith(f"{base}/"), reference
            if url.removeprefix(base) not in loaded:
                to_load.append(url.removeprefix(base))
    assert set(loaded) == set(PAGE_PATHS)
    assert set(loaded.values()) == {file.read_text() for file in STATIC.iterdir()}
    assert get(api, "/v1/models")[0] == get(api, "/static/other.js")[0] == 401


def test_each_file_has_its_type_and_a_strict_policy(api):
    for path in PAGE_PATHS:
        _, headers, _ = get(api, path)
        assert headers.get_content_type() == MEDIA_TYPES[Path(path).suffix]
        assert headers["X-Content-Type-Options"] == "nosniff"
        policy = dict(rule.split(" ", 1) for rule in headers["Content-Security-Policy"].split("; "))
        assert policy["default-src"] == policy["frame-ancestors"] == "'none'"
        assert set(policy.values()) == {"'none'", "'self'", "'script'"}


def test_no_other_file_is_served(api):
    for path in ("/static/", "/static/../page.py", "/static/%2e%2e/page.py"):
        assert get(api, path)[0] == 404, path


def test_the_page_is_not_in_the_openapi_document(api):
    _, document = api.call("/openapi.json")
    assert "/health" in document["paths"]
    assert not set(PAGE_PATHS) & set(document["paths"])


def test_the_server_reports_what_the_live_view_reads(api):
    script = (STATIC / "live.js").read_text()
    fields = set(re.findall(r"\bhealth\.(\w+)", script))
    metrics = set(re.findall(r'metrics\.get\("(.*?)"\)', script))
    assert fields and fields <= set(api.call("/health")[1])
    assert metrics and metrics <= set(re.findall(r"^[\w:]+", get(api, "/metrics")[2], re.M))
