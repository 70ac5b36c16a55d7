"""The writers of the log and the trace, and the bound on the history of prompts."""

import os
import resource
import signal
from array import array

from klpm.engine.analysis.traces import read_trace
from klpm.engine.cache.radix_tree import Key
from klpm.server.core import records
from klpm.server.core.misses import History
from klpm.server.core.records import LineWriter, TraceRecorder


def key(*tokens):
    return Key(array("i", tokens).tobytes())


def record(path, *sequences):
    recorder = TraceRecorder(str(path))
    for sequence in sequences:
        recorder.record(sequence, prompt_length=5, reply_length=1, age=0, block_size=4)
    recorder.close()


def test_a_reader_that_never_reads_costs_only_lines(monkeypatch, caplog):
    monkeypatch.setattr(records, "_MOST_PENDING_BYTES", 100_000)
    reading, writing = os.pipe()
    writer = LineWriter("the log", writing)
    for _ in range(1000):
        writer.write(lambda: "x" * 1000)
    assert caplog.messages == ["the log is losing lines: its file is too slow"]
    os.close(reading)
    writer.close()


def test_a_full_disk_leaves_a_trace_of_whole_lines(tmp_path, caplog):
    limits, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.getsignal(signal.SIGXFSZ)
    assert handler == signal.SIG_IGN
    resource.setrlimit(resource.RLIMIT_FSIZE, (2**20, limits[1]))
    try:
        record(tmp_path / "trace", *[key(*range(40_000))] * 8, key(1, 2, 3, 4, 5))
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "--record-trace is losing lines" in caplog.text
    assert 2 < len(read_trace(tmp_path / "trace")) < 9


def test_a_later_server_appends_after_half_a_line(tmp_path):
    path = tmp_path / "trace"
    record(path, key(1, 2, 3, 4, 5), key(1, 2, 3, 4, 6))
    path.write_bytes(path.read_bytes()[:-20])
    record(path, key(1, 2, 3, 4, 5))
    first, second = read_trace(path)
    assert first.segments[0] != second.segments[0], "each server hashes with a key of its own"


def test_the_history_forgets_its_oldest():
    history = History(most_bytes=10_000)
    for first in range(100):
        history.add(key(first, *range(99)))
    known = [first for first in range(100) if history.compare(key(first, 0, 1)).tokens == 3]
    assert known == list(range(100 - len(known), 100)) and 5 < len(known) < 25
