"""The mount waits awake for a busy program's next request, and not where that is in vain."""

import itertools
import os

import pytest

from hackey_mount import lingering


@pytest.fixture
def pipe():
    ends = os.pipe()
    yield ends
    for end in ends:
        os.close(end)


@pytest.fixture
def waits(pipe, monkeypatch):
    """Runs one `await_request`, and says whether it looked for a request. Its clock is made up."""
    waiter, clock = lingering.Lingering(pipe[0]), itertools.count()

    class Time:
        @staticmethod
        def monotonic():
            return next(clock) * lingering._MOMENT / 4

    def waits():
        before = next(clock)
        waiter.await_request()
        return next(clock) > before + 1

    monkeypatch.setattr(lingering, "time", Time)
    return waits


def test_it_all_but_stops_while_no_request_comes_in_time(waits):
    assert 10 <= sum(waits() for _ in range(2000)) <= 20


def test_it_starts_again_once_one_does(pipe, waits):
    for _ in range(2000):
        waits()
    os.write(pipe[1], b"a request")
    assert any(waits() for _ in range(300))
    assert all(waits() for _ in range(300))
    assert os.read(pipe[0], 100) == b"a request"  # which is left for the caller
