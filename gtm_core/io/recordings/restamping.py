"""Replaces a driver's frozen or outlying header stamps with the bag's receive times."""

import logging
import struct
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from gtm_core.io.recordings.source import Record
from gtm_core.pipelines.frames import SECOND
from gtm_core.runtime.log import log_once, warn_throttled

SAMPLE_MESSAGES = 8  # the first of a topic, from which its stamps are assessed
_MAX_STAMP_ERROR_NS = SECOND // 2
_MIN_PERIOD_NS = SECOND // 10_000  # receive times that are closer than this are no clock
_MIN_FROZEN_FRACTION = 0.6  # of stamps that repeat the previous one
_STAMP = struct.Struct("<iI")  # the first field of a header
_CDR_LITTLE_ENDIAN = b"\x00\x01"


def _read_stamp(data: bytes) -> int | None:
    if len(data) < 4 + _STAMP.size or not data.startswith(_CDR_LITTLE_ENDIAN):
        return None
    seconds, nanoseconds = _STAMP.unpack_from(data, 4)
    return int(seconds * SECOND + nanoseconds)


class Restamper:
    """Corrects the stamps of one topic. Its messages must begin with a header, and be in order."""

    def __init__(self, sample: Iterable[tuple[int, bytes]]) -> None:
        pairs = [(time, stamp) for time, data in sample if (stamp := _read_stamp(data)) is not None]
        times, stamps = np.array(pairs, np.int64).reshape(-1, 2).T
        self._frozen = self._was_outlier = False
        self._latency: int | None = None  # receive time minus stamp, if that is steady
        self._latest: int | None = None
        if len(times) > 1 and (period := np.median(np.diff(times))) > _MIN_PERIOD_NS:
            self._frozen = bool(np.mean(np.diff(stamps) == 0) > _MIN_FROZEN_FRACTION)
            if len(times) > 2 and np.median(np.abs(np.diff(times - stamps))) < period / 2:
                self._latency = int(np.sort(times - stamps)[len(times) // 2])

    def __call__(self, record: Record, data: bytes) -> Record:
        stamp = corrected = _read_stamp(data)
        if stamp is not None and self._frozen:
            notice = "the stamps of %s stand still, so the bag's own times are used"
            log_once(notice, record.topic, level=logging.WARNING)
            corrected = record.time
        elif stamp is not None and self._latency is not None:
            expected = record.time - self._latency
            # A second outlier in a row means that the clock has jumped, so it is accepted.
            self._was_outlier = not self._was_outlier and self._is_outlier(stamp, expected)
            if self._was_outlier:
                warn_throttled("%s has a stray stamp; using the bag's time for it", record.topic)
                corrected = expected
            else:
                self._latency = record.time - stamp
            self._latest = corrected
        if corrected is not None and corrected != stamp and 0 <= corrected < 2**31 * SECOND:
            data = data[:4] + _STAMP.pack(*divmod(corrected, SECOND)) + data[4 + _STAMP.size :]
        return replace(record, load=lambda: data)

    def _is_outlier(self, stamp: int, expected: int) -> bool:
        """Whether the stamp fits neither the receive time nor the previous stamp."""
        if self._latest is not None:
            longest_step = max(expected - self._latest, 0) + _MAX_STAMP_ERROR_NS
            if -_MAX_STAMP_ERROR_NS < stamp - self._latest < longest_step:
                return False
        return abs(stamp - expected) > _MAX_STAMP_ERROR_NS
