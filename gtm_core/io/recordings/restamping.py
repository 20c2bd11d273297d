"""Where a driver's stamps are useless, a bag's own times take their place."""

import logging
import struct
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from gtm_core.io.recordings.source import Record
from gtm_core.pipelines.frames import SECOND
from gtm_core.runtime.log import log_once, warn_throttled

SAMPLE = 8  # messages from which a topic is judged
_STRAY = SECOND // 2
_STAMP = struct.Struct("<iI")  # the first thing in a header
_LITTLE_ENDIAN = b"\x00\x01"


def _stamp_in(data: bytes) -> int | None:
    if len(data) < 4 + _STAMP.size or not data.startswith(_LITTLE_ENDIAN):
        return None
    seconds, nanoseconds = _STAMP.unpack_from(data, 4)
    return int(seconds * SECOND + nanoseconds)


class Restamper:
    """For one topic whose messages begin with a header, in their order."""

    def __init__(self, first: Iterable[tuple[int, bytes]]) -> None:
        pairs = [(time, stamp) for time, data in first if (stamp := _stamp_in(data)) is not None]
        times, stamps = np.array(pairs, np.int64).reshape(-1, 2).T
        self._useless = self._mended = False
        self._lag: int | None = None  # of the bag's time behind the stamp
        self._latest: int | None = None
        if len(times) > 1 and (period := np.median(np.diff(times))) > SECOND // 10_000:
            self._useless = bool(np.mean(np.diff(stamps) == 0) > 0.6)
            if len(times) > 2 and np.median(np.abs(np.diff(times - stamps))) < period / 2:
                self._lag = int(np.sort(times - stamps)[len(times) // 2])  # the clocks run alike

    def __call__(self, record: Record, data: bytes) -> Record:
        stamp = mended = _stamp_in(data)
        if stamp is not None and self._useless:
            notice = "the stamps of %s stand still, so the bag's own times are used"
            log_once(notice, record.topic, level=logging.WARNING)
            mended = record.time
        elif stamp is not None and self._lag is not None:
            expected = record.time - self._lag
            follows = self._latest is not None and -_STRAY < stamp - self._latest < _STRAY + max(
                expected - self._latest, 0
            )
            # A second one in a row is no stray: the clock has jumped.
            self._mended = abs(stamp - expected) > _STRAY and not follows and not self._mended
            if self._mended:
                warn_throttled("%s has a stray stamp; using the bag's time for it", record.topic)
                mended = expected
            else:
                self._lag = record.time - stamp
            self._latest = mended
        if mended is not None and mended != stamp and 0 <= mended < 2**31 * SECOND:
            data = data[:4] + _STAMP.pack(*divmod(mended, SECOND)) + data[4 + _STAMP.size :]
        return replace(record, load=lambda: data)
