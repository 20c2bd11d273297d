import queue
import threading
import time

from gtm_ros import worker


def run_stalled_worker(monkeypatch, max_queue_time_s):
    """The items processed and dropped, if three arrive while the worker is busy."""
    monkeypatch.setattr(worker, "_MAX_QUEUE_TIME_S", max_queue_time_s)
    processed, released, dropped = queue.Queue(), threading.Event(), []
    thread = worker.Worker(lambda item: (processed.put(item), released.wait()), dropped.append)
    thread.submit(0)
    items = [processed.get(timeout=10)]
    for item in 1, 2, 3:
        thread.submit(item)
    time.sleep(0.02)
    released.set()
    while items[-1] != 3:
        items.append(processed.get(timeout=10))
    assert thread.stop(10)
    assert thread.dropped == len(dropped)
    return items, dropped


def test_a_short_stall_drops_nothing(monkeypatch):
    assert run_stalled_worker(monkeypatch, 60) == ([0, 1, 2, 3], [])


def test_a_long_stall_skips_to_the_newest(monkeypatch):
    assert run_stalled_worker(monkeypatch, 0.01) == ([0, 3], [1, 2])
