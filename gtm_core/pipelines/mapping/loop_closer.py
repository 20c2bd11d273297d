"""Decides which loop closures enter the pose graph.

A proof of uniqueness does not keep a map from folding: in a new aisle, the old one is the only
fit. So a large correction is held back until closures at other places agree with it, and the
corrected map does not contradict itself. It is taken out again if later submaps contradict it.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gtm_core.geometry import Array
from gtm_core.pipelines.mapping.map_state import (
    CONTRADICTED,
    MIN_CONTRADICTIONS,
    UNCONFIRMED,
    MapState,
)
from gtm_core.pipelines.mapping.matching import GATE_SIGMAS, SubmapMatcher
from gtm_core.pipelines.mapping.pose_graph import Constraint, PoseGraph
from gtm_core.runtime.log import logger
from gtm_core.settings.groups import RegistrationParameters

_MAX_TRIVIAL_CORRECTION_M = 0.25  # which a like place would give only by a rare chance
_MAX_SMALL_CORRECTION_M = 1.0
_MAX_SMALL_DRIFT_M = 0.4  # a standard deviation; beyond it, a like place may lie within reach
_SLIP_COVARIANCE = np.diag([0.15, 0.15, 0.03]) ** 2  # by which the odometry may err at any time
_NEGLIGIBLE = np.array([0.05, 0.05, 0.01])  # a correction that is not worth an optimisation
_SLACK = np.array([4.0, 4.0, 0.4])  # by which the search widens where the map contradicts itself
_MIN_PLACE_SPACING_M = 2.5
_MIN_PLACES = 2
_MIN_UNEXPECTED_PLACES = 3  # for a correction that exceeds the expected drift
_MAX_SUPPORTERS = 8  # of the latest closures that were held back, which are compared with a new one


class LoopCloser:
    def __init__(self, parameters: RegistrationParameters) -> None:
        self._parameters = parameters

    def update(self, state: MapState) -> MapState:
        """Looks for the latest submap's closures, judges each, and checks it against the map."""
        node = len(state.submaps) - 1
        state = self._close_loops(state, node, np.zeros(3))
        is_closed = any(each.second == node for each in state.closures[-_MAX_SUPPORTERS:])
        if is_closed or not self._matcher(state).contradicts(node):
            return state
        state = replace(state, contradictions=(*state.contradictions, node))
        if not any(each.second == node for each, _ in state.held_back[-1:]):
            state = self._close_loops(state, node, _SLACK)
        return self._reconsider(state, node)

    def _close_loops(self, state: MapState, node: int, slack: Array) -> MapState:
        """Without slack, a closure that the drift cannot explain is of a like place."""
        for closure in list(self._matcher(state).closures(node, slack)):
            if _is_small(state.graph, closure):
                state = _accepted(state, closure)
            elif slack.any() or _is_expected(state.graph, closure):
                state = self._weigh(state, closure)
        return state

    def _weigh(self, state: MapState, closure: Constraint) -> MapState:
        """Makes a large correction if enough speaks for it, and else holds it back."""
        trial = _accepted(state, closure)
        earlier = [each for each, _ in state.held_back[-_MAX_SUPPORTERS:]]
        group = [closure, *(each for each in earlier if _is_small(trial.graph, each))]
        is_expected = _is_expected(state.graph, closure)
        if _places(trial.graph, group) < (_MIN_PLACES if is_expected else _MIN_UNEXPECTED_PLACES):
            return _held_back(state, closure, UNCONFIRMED)

        loop = _loop(state.graph, closure)
        trial = self._rechecked(_accepted(trial, *group[1:]), loop)
        mended = len(state.contradictions) - len(trial.contradictions)
        if mended < (0 if is_expected else _MIN_UNEXPECTED_PLACES):
            return _held_back(state, closure, CONTRADICTED)
        metres = np.hypot(*state.graph.correction(closure)[:2])
        logger.info("closed a loop, which moved the robot by %.1f m", metres)
        unexpected = state.unexpected + (closure,) * (not is_expected)
        large = *state.large_corrections, closure
        return _settled(replace(trial, large_corrections=large, unexpected=unexpected))

    def _reconsider(self, state: MapState, node: int) -> MapState:
        """Undoes the latest large correction, if the map contradicts itself less without it."""
        if not (state.large_corrections and state.is_contradicting):
            return state
        *earlier, suspect = state.large_corrections
        # All later closures rest on it.
        removed = state.closures[state.closures.index(suspect) :]
        trial = replace(
            state,
            graph=state.graph.without(*removed).optimised(),
            closures=state.closures[: -len(removed)],
            held_back=(*state.held_back, *((each, CONTRADICTED) for each in removed)),
            large_corrections=tuple(earlier),
            unexpected=tuple(each for each in state.unexpected if each not in removed),
        )
        if self._matcher(trial).contradicts(node):
            return state
        trial = self._rechecked(trial, range(min(each.second for each in removed), node + 1))
        if len(trial.contradictions) > len(state.contradictions) - MIN_CONTRADICTIONS:
            return state
        logger.warning("opened a loop again, as the map contradicted itself with it")
        return _settled(trial)

    def finished(self, state: MapState) -> MapState:
        """Later closures may have settled what was in doubt."""
        return _settled(self._rechecked(state))

    def _rechecked(self, state: MapState, nodes: Sequence[int] = ()) -> MapState:
        suspects, matcher = sorted({*nodes, *state.contradictions}), self._matcher(state)
        return replace(state, contradictions=tuple(filter(matcher.contradicts, suspects)))

    def _matcher(self, state: MapState) -> SubmapMatcher:
        return SubmapMatcher(state.graph, state.submaps, self._parameters)


def _accepted(state: MapState, *closures: Constraint) -> MapState:
    graph = state.graph.with_constraints(*closures)
    if any((np.abs(graph.correction(each)) > _NEGLIGIBLE).any() for each in closures):
        graph = graph.optimised()
    held_back = tuple(each for each in state.held_back if each[0] not in closures)
    return replace(state, graph=graph, closures=state.closures + closures, held_back=held_back)


def _held_back(state: MapState, closure: Constraint, reason: str) -> MapState:
    logger.info(
        "held back a loop closure at x %.1f, y %.1f, as %s", *state.place_of(closure), reason
    )
    return replace(state, held_back=(*state.held_back, (closure, reason)))


def _settled(state: MapState) -> MapState:
    """Accepts the closures that the graph now agrees with, and drops those that it rules out."""
    state = _accepted(state, *(each for each, _ in state.held_back if _is_small(state.graph, each)))
    held_back = tuple(
        (each, reason)
        for each, reason in state.held_back
        if each.second in state.contradictions or _is_expected(state.graph, each)
    )
    return replace(state, held_back=held_back)


def _sigmas(graph: PoseGraph, closure: Constraint) -> tuple[float, float]:
    """The closure's correction in standard deviations of the drift, and that drift in metres."""
    drift, error = graph.drift(closure.second)[0][closure.first], graph.correction(closure)
    sigmas = float(error @ np.linalg.solve(drift + _SLIP_COVARIANCE, error)) ** 0.5
    return sigmas, float(np.linalg.eigvalsh(drift[:2, :2])[-1]) ** 0.5


def _is_expected(graph: PoseGraph, closure: Constraint) -> bool:
    return _sigmas(graph, closure)[0] < GATE_SIGMAS


def _is_small(graph: PoseGraph, closure: Constraint) -> bool:
    if (metres := np.hypot(*graph.correction(closure)[:2])) > _MAX_SMALL_CORRECTION_M:
        return False
    sigmas, drift_m = _sigmas(graph, closure)
    return sigmas < GATE_SIGMAS and (
        drift_m < _MAX_SMALL_DRIFT_M or metres < _MAX_TRIVIAL_CORRECTION_M
    )


def _places(graph: PoseGraph, closures: Sequence[Constraint]) -> int:
    places: list[Array] = []
    for position in graph.poses[[each.second for each in closures], :2]:
        if all(np.hypot(*(position - each)) >= _MIN_PLACE_SPACING_M for each in places):
            places.append(position)
    return len(places)


def _loop(graph: PoseGraph, closure: Constraint) -> list[int]:
    towards, nodes = graph.drift(closure.second)[1], [closure.first]
    while nodes[-1] != closure.second:
        nodes.append(int(towards[nodes[-1]]))
    return nodes
