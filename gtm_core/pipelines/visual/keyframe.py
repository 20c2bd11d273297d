"""The view that later frames are measured against, with its landmarks."""

from dataclasses import dataclass, replace

import numpy as np

from gtm_core.geometry import Array, median
from gtm_core.pipelines.visual.depths import measure_nearness
from gtm_core.pipelines.visual.flow import Forecast, Matches
from gtm_core.pipelines.visual.sightings import FEW, SIGHTING, hand_on, joined
from gtm_core.pipelines.visual.view import View, projected

_WIDE = 10.0  # a new landmark's deviation of nearness, in typical nearnesses
# A landmark earns its say by standing still: this much at first, and so much more at each keyframe.
_NEWCOMER, _GROWTH = 0.02, 1.3
_MEASURED = 0.1  # the first say of one with a depth. The ground, which cannot move, has it all.
_LEVEL = 0.25  # the relative error of a nearness that still counts as the ground's
_NEIGHBOURLY = 0.004  # by which nearness differs from a neighbour's, relative and per pixel


@dataclass(frozen=True)
class Keyframe:
    view: View
    plane: Array  # `plane @ ray` is the ground's nearness in metres
    unit: float  # the metres in a unit of the landmarks' length
    typical: float  # nearness
    pixels: Array
    landmarks: Array  # the first halves of their next sightings
    issued: int = 0  # landmark numbers so far

    @classmethod
    def empty(cls, view: View, plane: Array, unit: float, typical: float) -> "Keyframe":
        return cls(view, plane, unit, typical, np.zeros((0, 2)), np.zeros(0, SIGHTING))

    def ground_nearness(self, points: Array) -> Array:
        """Negative above the horizon."""
        return (points @ self.plane[:2] + self.plane[2]) * self.unit

    def on_ground(self, landmarks: Array) -> Array:
        """Which are known to lie on it, by a measurement or by the steps so far."""
        ground = self.ground_nearness(landmarks["start"])
        deviation = landmarks["prior_deviation"] * (landmarks["trust"][:, 0] == 0)
        return np.hypot(landmarks["prior"] - ground, deviation) < _LEVEL * ground

    def extended(self, pixels: Array) -> "Keyframe":
        """With new landmarks, which are taken to be typical unless the ground is nearer."""
        fresh = np.zeros(len(pixels), SIGHTING)
        fresh["landmark"] = self.issued + np.arange(len(pixels))
        fresh["start"] = self.view.camera.normalise(pixels)
        guess = np.maximum(self.typical, self.ground_nearness(fresh["start"]))
        nearness, trust = measure_nearness(self.view, pixels, guess / self.unit, True, self.plane)
        fresh["measured"][:, 0], fresh["trust"][:, 0] = nearness, trust
        fresh["prior"] = fresh["nearness"] = np.where(trust, nearness.clip(0) * self.unit, guess)
        fresh["say"] = np.where(trust, np.where(self.on_ground(fresh), 1, _MEASURED), _NEWCOMER)
        fresh["prior_deviation"] = _WIDE * np.maximum(fresh["prior"], self.typical)
        return replace(
            self,
            pixels=np.vstack([self.pixels, pixels]),
            landmarks=joined([self.landmarks, fresh]),
            issued=self.issued + len(fresh),
        )

    def successor(
        self, view: View, pixels: Array, seen: Array, plane: Array, unit: float
    ) -> "Keyframe":
        """The keyframe that carries on the landmarks of these solved sightings."""
        landmarks = np.zeros(len(seen), SIGHTING)
        landmarks["landmark"], landmarks["start"] = seen["landmark"], seen["end"]
        landmarks["say"] = np.minimum(seen["say"] * _GROWTH, 1)
        hand_on(seen, landmarks)
        known = landmarks["prior"][landmarks["prior"] > 2 * landmarks["prior_deviation"]]
        typical = median(known) if len(known) >= FEW else self.typical
        return Keyframe(view, plane, unit, typical, pixels, landmarks, self.issued)

    def in_metres(self) -> "Keyframe":
        landmarks = self.landmarks.copy()
        for name in "prior", "prior_deviation", "nearness":
            landmarks[name] /= self.unit
        return replace(self, unit=1.0, typical=self.typical / self.unit, landmarks=landmarks)

    def afresh(self) -> "Keyframe":
        """With the same features, but all that was learnt of their depths forgotten."""
        other = self._emptied().extended(self.pixels)
        other.landmarks["say"] = self.landmarks["say"]
        return other

    def _emptied(self) -> "Keyframe":
        return replace(self, pixels=self.pixels[:0], landmarks=self.landmarks[:0])

    def reseeded(self, pixels: Array) -> "Keyframe":
        """With other landmarks, each about as near as the closest of the present ones."""
        other = self._emptied().extended(pixels)
        known = self.landmarks["prior"] > self.landmarks["prior_deviation"]
        if known.any():
            distances = np.abs((pixels @ (1, 1j))[:, None] - self.pixels[known] @ (1, 1j))
            closest = self.landmarks[known][distances.argmin(axis=1)]
            unlike = _NEIGHBOURLY * distances.min(axis=1) ** 1.5 * closest["prior"]
            other.landmarks["prior"] = other.landmarks["nearness"] = closest["prior"]
            other.landmarks["prior_deviation"] = np.hypot(closest["prior_deviation"], unlike)
        return other

    def forecast(self, T_current_key: Array) -> Forecast:
        points, nearness = self.landmarks["start"], self.landmarks["nearness"]
        return self.view.forecast(points, nearness, self.plane * self.unit, T_current_key)

    def least_flow(self, T_current_key: Array) -> Array:
        """The pixels that each landmark moves if it is as far away as the ground lets it be."""
        points = self.landmarks["start"]
        farthest = projected(points, self.ground_nearness(points).clip(0), T_current_key)[0]
        return np.hypot(*(self.view.camera.pixels(farthest.T) - self.pixels).T)

    def sightings(self, view: View, matches: Matches, T_current_key: Array) -> Array:
        seen = self.landmarks.take(matches.found)
        # Newcomers have their full say only where there are too few others.
        seen["say"] = np.minimum(seen["say"] / np.sort(seen["say"])[-min(2 * FEW, len(seen))], 1)
        seen["end"] = view.camera.normalise(matches.pixels)
        seen["sharpness"] = matches.sharpness * view.camera.fx
        guess = seen["nearness"] / np.maximum(1 + seen["nearness"] * T_current_key[2, 3], 0.2)
        wild = not self.view.measures_depth
        measured = measure_nearness(view, matches.pixels, guess / self.unit, wild, self.plane)
        seen["measured"][:, 1], seen["trust"][:, 1] = measured
        return seen
