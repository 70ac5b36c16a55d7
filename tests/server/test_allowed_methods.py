"""A 405 names the methods that the OpenAPI document gives its path."""

import http.client
import re
from contextlib import closing


def test_every_path_lists_all_its_methods(api):
    _, document = api.call("/openapi.json")
    assert any(len(operations) > 1 for operations in document["paths"].values())
    for path, operations in document["paths"].items():
        with closing(http.client.HTTPConnection("127.0.0.1", api.port, timeout=30)) as connection:
            connection.request("PUT", re.sub(r"\{.*\}", "x", path))
            response = connection.getresponse()
            assert response.status == 405, path
            assert set(response.headers["Allow"].lower().split(", ")) == set(operations), path
