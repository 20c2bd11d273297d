"""The submaps, their pose graph, and what is still in doubt about it."""

import itertools
from dataclasses import dataclass, replace

import numpy as np

from gtm_core.geometry import Array, inverse, planar_pose, planar_transform
from gtm_core.pipelines.mapping.pose_graph import Constraint, PoseGraph, compose
from gtm_core.pipelines.mapping.submaps import Submap, odometry_constraint

UNCONFIRMED = "no closure at another place agrees with it yet"
CONTRADICTED = "the map would contradict itself"
MIN_CONTRADICTIONS = 2  # submaps in a row, as glass or a door can make a single one


@dataclass(frozen=True)
class MapState:
    """Never changed, so any thread may read it. Numbers are those of submaps."""

    graph: PoseGraph
    submaps: tuple[Submap, ...]
    closures: tuple[Constraint, ...] = ()
    held_back: tuple[tuple[Constraint, str], ...] = ()  # with the reasons
    contradictions: tuple[int, ...] = ()
    large_corrections: tuple[Constraint, ...] = ()  # the first closure of each
    unexpected: tuple[Constraint, ...] = ()  # those of them that exceeded the expected drift

    @classmethod
    def of(cls, first: Submap, pose: Array) -> "MapState":
        return cls(PoseGraph(planar_pose(pose)[None]), (first,))

    @property
    def T_map_odom(self) -> Array:
        """By the latest submap."""
        return planar_transform(*self.graph.poses[-1]) @ inverse(self.submaps[-1].T_odom_submap)

    @property
    def is_contradicting(self) -> bool:
        """Whether the latest submaps contradict the older ones."""
        latest = range(len(self.submaps) - MIN_CONTRADICTIONS, len(self.submaps))
        return self.contradictions[-MIN_CONTRADICTIONS:] == tuple(latest)

    @property
    def doubt(self) -> str:
        """About the robot's present pose."""
        if self.held_back and self.held_back[-1][0].second == len(self.submaps) - 1:
            return "a loop closure is held back; drive on here to settle it"
        return "the scans contradict the map here" if self.is_contradicting else ""

    def extended(self, submap: Submap) -> "MapState":
        graph = self.graph.extended(odometry_constraint(len(self.submaps), submap.keyframes))
        return replace(self, graph=graph, submaps=(*self.submaps, submap))

    def contradicted_places(self) -> Array:
        """x and y where each stretch of contradictions begins."""
        runs = itertools.groupby(enumerate(self.contradictions), lambda pair: pair[1] - pair[0])
        stretches = ([node for _, node in run] for _, run in runs)
        return self.graph.poses[
            [each[0] for each in stretches if len(each) >= MIN_CONTRADICTIONS], :2
        ]

    def place_of(self, closure: Constraint) -> Array:
        """x and y where the closure would put the robot, in the older part of the map."""
        return compose(self.graph.poses[closure.first], closure.pose)[:2]

    def warnings(self) -> list[str]:
        """What the user should know before trusting the map, and what would settle it."""
        warnings = []
        for closure, reason in self.held_back:
            metres = np.hypot(*self.graph.correction(closure)[:2])
            here, there = _text(self.graph.poses[closure.second]), _text(self.place_of(closure))
            warnings.append(
                f"held back a loop closure of {metres:.1f} m from {here} to {there}, as {reason}; "
                "if those are one place, drive through it again and on for 10 m"
            )
        warnings += [
            f"a loop closure near {_text(self.place_of(each))} corrected more drift than expected; "
            "check that the map is not folded there"
            for each in self.unexpected
        ]
        return warnings + [
            f"the map contradicts itself near {_text(each)}; look at it, and drive there again"
            for each in self.contradicted_places()
        ]


def _text(place: Array) -> str:
    return f"({place[0]:.1f}, {place[1]:.1f})"
