import logging
import sys
from itertools import count

import pytest

from klpm.engine.loading import weights


@pytest.fixture
def load(monkeypatch, caplog, capsys):
    """Returns the log's lines and what went to stderr."""
    monkeypatch.setattr(weights, "logger", logging.getLogger("progress-test"))
    caplog.set_level(logging.INFO, "progress-test")
    monkeypatch.setenv("TERM", "xterm")

    def load(seconds_per_layer, terminal, shown=True):
        monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
        clock = count(0, seconds_per_layer).__next__
        assert list(weights.layers_with_progress(30, shown=shown, clock=clock)) == list(range(30))
        return caplog.messages, capsys.readouterr().err

    return load


@pytest.mark.parametrize("terminal", [False, True])
def test_a_quick_load_and_other_ranks_show_nothing(load, terminal):
    assert load(0.1, terminal) == ([], "")
    assert load(10, terminal, shown=False) == ([], "")


def test_a_log_gets_an_occasional_line(load):
    assert load(1, terminal=False) == (["Loaded 4 of 30 layers", "Loaded 19 of 30 layers"], "")


def test_a_terminal_gets_a_bar(load):
    lines, shown = load(1, terminal=True)
    assert not lines and "Loading layers" in shown and "29/30" in shown
