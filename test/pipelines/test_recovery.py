from types import SimpleNamespace

from gtm_core.pipelines.frames import SECOND
from gtm_core.pipelines.pipeline import State
from gtm_core.pipelines.recovery import MAX_GAP, Recovery

OLD, FIRST, LATEST = (SimpleNamespace(stamp=seconds * SECOND) for seconds in range(3))


def test_the_first_usable_frame_initialises():
    recovery = Recovery()
    assert (recovery.start_from(None), recovery.candidates(0)) == (State.LOST, [])
    assert (recovery.start_from(OLD), recovery.candidates(1)) == (State.INITIALISING, [OLD])


def test_the_old_scene_is_tried_first_and_the_fallback_only_after_some_frames():
    recovery = Recovery(min_lost_frames=2)
    recovery.start_from(OLD)
    assert (recovery.start_from(FIRST), recovery.candidates(2 * SECOND)) == (State.LOST, [OLD])
    recovery.start_from(LATEST)
    assert recovery.candidates(3 * SECOND) == [OLD, LATEST]
    assert recovery.candidates(MAX_GAP + 1) == [LATEST]
    recovery.reset(LATEST)
    assert recovery.candidates(4 * SECOND) == [LATEST]


def test_a_long_gap_with_nothing_to_see_keeps_the_old_scene():
    recovery = Recovery()
    recovery.start_from(OLD)
    recovery.start_from(None)
    assert recovery.candidates(5 * MAX_GAP) == [OLD]
