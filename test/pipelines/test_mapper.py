"""Loops are closed, and like aisles are not folded onto each other."""

import functools
import threading
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace

import cv2
import numpy as np
import pytest
from buildings import scans_of, tour
from helpers import before_release

from benchmarks.halls import DRIFT_BIASES, DRIFT_STDS, corridors, drifting, hall
from benchmarks.mapping import FOLD_M, Mapped, errors_after_fit, new_mapper
from gtm_core.geometry import apply
from gtm_core.pipelines.mapping.live_grid import LiveGrid
from gtm_core.pipelines.mapping.loop_closer import LoopCloser
from gtm_core.pipelines.mapping.mapper import Mapper
from gtm_core.pipelines.mapping.pose_graph import Constraint, between
from gtm_core.settings.nav2 import MappingParameters, MapScanParameters


@functools.cache
def drive_in_hall(seed):
    return hall(seed).observations(seed), hall(seed).poses()


@functools.cache
def drive_round_a_block(drifts=True):
    """With drift it comes back 4 m off."""
    if not drifts:
        return (place := corridors(1, (45, 25))).observations(1), place.poses()
    observations, truth = drive_round_a_block(False)
    return list(drifting(observations, 5 * DRIFT_BIASES, DRIFT_STDS, 1)), truth


@pytest.mark.parametrize("seed", [5, *map(before_release, range(20, 30))])
@pytest.mark.parametrize("factor", [1, 3])
def test_like_aisles_do_not_fold(seed, factor):
    observations, truth = drive_in_hall(seed)
    mapped = Mapped.of(drifting(observations, factor * DRIFT_BIASES, factor * DRIFT_STDS, seed))
    is_folded = errors_after_fit(mapped.poses, truth).max() > FOLD_M
    assert not is_folded or (factor == 3 and mapped.finished.state.warnings())


def test_a_large_correction_waits_for_a_second_place():
    observations, truth = drive_round_a_block()
    mapper, scans = new_mapper(), iter(observations)
    while not (mapper.state and mapper.state.held_back):
        estimate = mapper.add(next(scans))
    warning = mapper.state.warnings()[0]
    assert ("held back" in estimate.report.doubt, "drive through it again" in warning) == (
        True,
        True,
    )
    assert not mapper.state.closures

    *_, estimate = map(mapper.add, scans)
    assert (mapper.state.warnings(), estimate.report.doubt) == ([], "")
    first_visit = np.abs(truth[:200] - truth[-1]).sum(axis=(1, 2)).argmin()
    end = observations[first_visit].T_odom_base
    assert np.linalg.norm((observations[-1].T_odom_base - end)[:2, 3]) > 3
    assert np.linalg.norm((estimate.pose - end)[:2, 3]) < 0.15


def test_a_false_closure_is_taken_out_when_later_submaps_contradict_it():
    observations, _ = drive_round_a_block(False)
    mapper, closer = new_mapper(), LoopCloser(MapScanParameters())
    for each in observations:
        mapper.add(each)
    submaps, mapper.state = mapper.submaps(), None
    state = mapper.state_with(submaps[:27], close_loops=False)
    first, last = state.graph.poses[[2, 26]]
    false = Constraint(2, 26, between(first, last + (0, 1.8, 0)), 1e-4 * np.eye(3))
    graph = state.graph.with_constraints(false).optimised()
    state = replace(state, graph=graph, closures=(false,), large_corrections=(false,))
    for submap in submaps[27:]:
        state = closer.update(state.extended(submap))
    assert false not in state.graph.constraints
    assert state.closures[-1].first < 5


def test_people_leave_no_walls():
    walk, mapper = tour(people=25, kidnap_s=None), new_mapper()
    for scan in scans_of(walk, 500):
        mapper.process(scan)
    grid = mapper.finish(mapper.submaps()).grid.as_map()
    y, x = np.nonzero(grid.occupied)
    walls = apply(
        walk.poses[0] @ grid.T_map_grid, np.column_stack([x + 0.5, y + 0.5, 0 * x]) * 0.05
    )
    percent, origin = walk.building.occupancy_grid()
    clearance = cv2.distanceTransform(np.uint8(percent == 0), cv2.DIST_L2, 0) * 0.05
    x, y = ((walls[:, :2] - origin) / 0.05).astype(int).T
    is_near_path = (
        np.linalg.norm(walls[:, None, :2] - walk.poses[:500:10, :2, 3], axis=2).min(1) < 2
    )
    assert is_near_path.sum() > 1000
    assert np.sum(is_near_path & (clearance[y, x] > 0.15)) < 5


def test_tracking_goes_on_while_loops_wait_to_be_closed():
    (observations, _), release = drive_round_a_block(), threading.Event()
    with ThreadPoolExecutor(1) as thread:
        mapper = Mapper(MapScanParameters(), MappingParameters(), thread)
        thread.submit(release.wait)
        assert all(mapper.add(each).motion for each in observations)
        assert mapper.state is None
        release.set()
    assert mapper.state.large_corrections


def test_the_live_grid_follows_a_closure():
    mapper, live, fresh = new_mapper(), LiveGrid(MappingParameters()), LiveGrid(MappingParameters())
    for index, each in enumerate(drive_round_a_block()[0]):
        mapper.add(each)
        if index % 50 == 0:
            live.update(mapper.state_with(mapper.submaps(), close_loops=False))
    for each in live, fresh:
        each.update(mapper.state_with(mapper.submaps(), close_loops=False))
    maps = [each.grid.as_map() for each in (live, fresh)]
    assert maps[0].square_metres == pytest.approx(maps[1].square_metres, rel=0.005)
