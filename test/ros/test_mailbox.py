import queue
import threading
import time

from gtm_ros import mailbox


def delivered(monkeypatch, fresh):
    """What a worker gets, if three items arrive while it is busy."""
    monkeypatch.setattr(mailbox, "_FRESH", fresh)
    taken, free, dropped = queue.Queue(), threading.Event(), []
    box = mailbox.Mailbox(lambda item: (taken.put(item), free.wait()), dropped.append)
    box.put(0)
    items = [taken.get(timeout=10)]
    for item in 1, 2, 3:
        box.put(item)
    time.sleep(0.02)
    free.set()
    while items[-1] != 3:
        items.append(taken.get(timeout=10))
    assert box.close(10)
    assert box.dropped == len(dropped)
    return items, dropped


def test_a_short_hold_up_loses_nothing(monkeypatch):
    assert delivered(monkeypatch, 60) == ([0, 1, 2, 3], [])


def test_a_long_one_skips_to_the_newest(monkeypatch):
    assert delivered(monkeypatch, 0.01) == ([0, 3], [1, 2])
