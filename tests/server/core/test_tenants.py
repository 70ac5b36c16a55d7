"""Keys, the tenants file, and each tenant's part of the backlog."""

import pytest

from klpm.engine.errors import InvalidRequestError, StartupError
from klpm.engine.protocol import Submission
from klpm.server.core.backlog import Backlog
from klpm.server.core.tenants import read_tenants
from klpm.server.errors import ApiError
from klpm.server.options import ServerOptions

FILE = """\
# Two teams.
[search]
key = "s"
weight = 3
reset_cache = true

["équipe 2"]
key = "e"
share_cache = true
"""


def tenants_in(tmp_path, data, **options):
    (tmp_path / "tenants.toml").write_bytes(data)
    return read_tenants(ServerOptions(tenants=str(tmp_path / "tenants.toml"), **options))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_file_as_people_save_it(tmp_path, encoding):
    tenants = tenants_in(tmp_path, FILE.replace("\n", "\r\n").encode(encoding), api_key="a\nb")
    assert [
        (t.index, t.name, t.key, t.weight, t.may_reset_cache, t.shares_cache) for t in tenants
    ] == [
        (0, "key-1", b"a", 1, True, True),
        (1, "key-2", b"b", 1, True, True),
        (2, "search", b"s", 3, True, False),
        (3, "équipe 2", b"e", 1, False, True),
    ]


@pytest.mark.parametrize(
    ("text", "named"),
    [
        ("# Nothing yet.", "has no tenants"),
        ("[a]\nkey = SECRET", "not valid TOML.*line 2"),
        ('a = "SECRET"', "tenant 'a': it must be a table"),
        ("[a]\nweight = 2", "tenant 'a': .*key"),
        ('[a]\nkey = ""', "tenant 'a': its key"),
        ('[a]\nkey = "SECRET "', "tenant 'a': its key"),
        ('[a]\nkey = "SECRET"\nwieght = 2', "tenant 'a': .*wieght"),
        ('[a]\nkey = "SECRET"\nweight = 0', "tenant 'a': .*weight"),
        ('[a]\nkey = "SECRET"\nweight = nan', "tenant 'a': .*weight"),
        ('[a]\nkey = "SECRET"\nshare_cache = "no"', "tenant 'a': .*share_cache"),
        ('[a]\nkey = "SECRET"\n[b]\nkey = "SECRET"', "tenant 'b': .*key of 'a'"),
    ],
)
def test_a_bad_file_names_its_entry_and_no_key(tmp_path, text, named):
    with pytest.raises(StartupError, match=named) as refusal:
        tenants_in(tmp_path, text.encode())
    assert "SECRET" not in str(refusal.value)


def test_one_tenant_cannot_fill_the_queue():
    backlog, ids = Backlog(ServerOptions(max_queued_requests=16), weights=(1, 3)), iter(range(99))

    def add(count, tenant):
        backlog.add([Submission(next(ids), bytes(4), 1) for _ in range(count)], tenant)

    with pytest.raises(InvalidRequestError, match="this key may have 10"):
        add(11, tenant=0)
    add(10, tenant=0)
    with pytest.raises(ApiError, match="queue is full"):
        add(1, tenant=0)
    add(6, tenant=1)
    with pytest.raises(ApiError, match="queue is full"):
        add(1, tenant=1)
    backlog.discard(11)
    add(1, tenant=1)


def test_keys_come_from_a_file_as_editors_save_it():
    assert ServerOptions(api_key="a\r\nb \r\nc\n").keys == ["a", "b", "c"]
    for unset in ("", "\n", " "):
        with pytest.raises(StartupError, match="is empty"):
            ServerOptions(api_key=unset)
