"""The history is decoded exactly, and replayed once, when a question first needs that."""

import threading
from concurrent.futures import ThreadPoolExecutor

import pytest

from hackey_vault.keys.events import Event, Unknown
from hackey_vault.trust import ledger
from hackey_vault.trust.half_ended import half_ended

from ..support.policies import newest


@pytest.mark.parametrize(
    "stored",
    [["init", "a", ""], ["init", "", "b"], ["add class", "a", "b"], ["retire", "a", "01"]],
)
def test_an_event_with_more_than_its_fields_decides_nothing_and_keeps_its_spelling(stored):
    event = Event.decode(stored)
    assert isinstance(event, Unknown) and event.encode() == stored


def test_questions_about_the_present_need_no_replay(org, monkeypatch):
    org.change().remove_member("dave").commit()
    manifest = newest(org)
    monkeypatch.setattr(ledger, "Replay", None)
    manifest.ledger = None
    assert half_ended(manifest) == []
    assert ledger.Ledger.of(manifest).first_sound_epoch("board") == 1


def test_threads_that_ask_at_once_get_the_same_classes(org, monkeypatch):
    both_have_begun, replay = threading.Barrier(2), ledger.Replay

    def together(*arguments):
        both_have_begun.wait(30)
        return replay(*arguments)

    shared = ledger.Ledger(newest(org))
    monkeypatch.setattr(ledger, "Replay", together)
    with ThreadPoolExecutor(2) as threads:
        first, second = threads.map(lambda _: shared.classes["eng"], range(2))
    assert first is second is shared.classes["eng"]
