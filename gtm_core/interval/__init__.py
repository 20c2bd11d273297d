"""Interval arithmetic, which gives the range of a function that was written for numbers."""

from gtm_core.interval.ranges import Interval

__all__ = ["Interval"]
