"""The view that later frames are tracked against, with its landmarks."""

from dataclasses import dataclass, replace

import numpy as np

from gtm_core.geometry import Array, median
from gtm_core.pipelines.visual.depth import measure_inverse_depths
from gtm_core.pipelines.visual.flow import FlowPrediction, Matches
from gtm_core.pipelines.visual.observations import (
    MIN_FEATURES,
    MIN_INLIERS,
    OBSERVATION,
    concatenate,
    propagate_priors,
)
from gtm_core.pipelines.visual.view import MIN_DEPTH_RATIO, View, project

_NEW_LANDMARK_STD = 10.0  # relative, in inverse depth
_GROUND_TOLERANCE = 0.25  # relative, in inverse depth
_NEIGHBOUR_STD = 0.004  # relative, in inverse depth; it grows with the pixels to the neighbour

# A new landmark may lie on something that moves, so it gains weight with each keyframe that it
# survives. One that is measured to be on the ground has full weight at once.
_INITIAL_WEIGHT = 0.02
_INITIAL_WEIGHT_WITH_DEPTH = 0.1
_WEIGHT_GROWTH_PER_KEYFRAME = 1.3


@dataclass(frozen=True)
class Keyframe:
    view: View
    plane: Array  # `plane @ ray` is the ground's inverse depth in 1/m
    unit: float  # metres in the solver's unit of length, which the landmarks are in
    typical_inverse_depth: float
    pixels: Array
    landmarks: Array  # their next observations, with only the start filled in
    next_id: int = 0

    @classmethod
    def empty(cls, view: View, plane: Array, unit: float, typical: float) -> "Keyframe":
        return cls(view, plane, unit, typical, np.zeros((0, 2)), np.zeros(0, OBSERVATION))

    def ground_inverse_depth(self, points: Array) -> Array:
        """It is negative above the horizon."""
        return (points @ self.plane[:2] + self.plane[2]) * self.unit

    def is_on_ground(self, landmarks: Array) -> Array:
        """The mask of those that a measurement or the earlier edges put on the ground."""
        ground = self.ground_inverse_depth(landmarks["start"])
        std = landmarks["prior_std"] * (landmarks["measured_inverse_std"][:, 0] == 0)
        return np.hypot(landmarks["prior"] - ground, std) < _GROUND_TOLERANCE * ground

    def with_new_landmarks(self, pixels: Array) -> "Keyframe":
        """Without a measurement they start at the typical depth, or on the ground if nearer."""
        new, typical = np.zeros(len(pixels), OBSERVATION), self.typical_inverse_depth
        new["landmark"] = self.next_id + np.arange(len(pixels))
        new["start"] = self.view.camera.normalise(pixels)
        guess = np.maximum(typical, self.ground_inverse_depth(new["start"]))
        measured, inverse_std = measure_inverse_depths(
            self.view, pixels, guess / self.unit, self.plane, coarse_search=True
        )
        new["measured"][:, 0], new["measured_inverse_std"][:, 0] = measured, inverse_std
        new["prior"] = np.where(inverse_std, measured.clip(0) * self.unit, guess)
        new["inverse_depth"] = new["prior"]
        with_depth = np.where(self.is_on_ground(new), 1, _INITIAL_WEIGHT_WITH_DEPTH)
        new["weight"] = np.where(inverse_std, with_depth, _INITIAL_WEIGHT)
        new["prior_std"] = _NEW_LANDMARK_STD * np.maximum(new["prior"], typical)
        return replace(
            self,
            pixels=np.vstack([self.pixels, pixels]),
            landmarks=concatenate([self.landmarks, new]),
            next_id=self.next_id + len(new),
        )

    def successor(
        self, view: View, pixels: Array, observations: Array, plane: Array, unit: float
    ) -> "Keyframe":
        """The next keyframe, which keeps the landmarks of these solved observations."""
        landmarks = np.zeros(len(observations), OBSERVATION)
        landmarks["landmark"], landmarks["start"] = observations["landmark"], observations["end"]
        landmarks["weight"] = np.minimum(observations["weight"] * _WEIGHT_GROWTH_PER_KEYFRAME, 1)
        propagate_priors(observations, landmarks)
        known = landmarks["prior"][landmarks["prior"] > 2 * landmarks["prior_std"]]
        typical = median(known) if len(known) >= MIN_INLIERS else self.typical_inverse_depth
        return Keyframe(view, plane, unit, typical, pixels, landmarks, self.next_id)

    def in_metres(self) -> "Keyframe":
        landmarks, typical = self.landmarks.copy(), self.typical_inverse_depth / self.unit
        for name in "prior", "prior_std", "inverse_depth":
            landmarks[name] /= self.unit
        return replace(self, unit=1.0, typical_inverse_depth=typical, landmarks=landmarks)

    def with_reset_depths(self) -> "Keyframe":
        other = self._with_only(self.pixels)
        other.landmarks["weight"] = self.landmarks["weight"]
        return other

    def with_other_features(self, pixels: Array) -> "Keyframe":
        """Each takes its depth from the nearest of the present landmarks that has one."""
        other = self._with_only(pixels)
        known = self.landmarks["prior"] > self.landmarks["prior_std"]
        if known.any():
            distances = np.abs((pixels @ (1, 1j))[:, None] - self.pixels[known] @ (1, 1j))
            nearest = self.landmarks[known][distances.argmin(axis=1)]
            std = _NEIGHBOUR_STD * distances.min(axis=1) ** 1.5 * nearest["prior"]
            other.landmarks["prior"] = other.landmarks["inverse_depth"] = nearest["prior"]
            other.landmarks["prior_std"] = np.hypot(nearest["prior_std"], std)
        return other

    def _with_only(self, pixels: Array) -> "Keyframe":
        empty = replace(self, pixels=self.pixels[:0], landmarks=self.landmarks[:0])
        return empty.with_new_landmarks(pixels)

    def predict_flow(self, T_current_key: Array) -> FlowPrediction:
        points, inverse_depths = self.landmarks["start"], self.landmarks["inverse_depth"]
        return self.view.predict_flow(points, inverse_depths, self.plane * self.unit, T_current_key)

    def min_flow(self, T_current_key: Array) -> Array:
        """The pixels that each landmark moves if it is as far away as the ground lets it be."""
        points = self.landmarks["start"]
        farthest = project(points, self.ground_inverse_depth(points).clip(0), T_current_key)[0]
        return np.hypot(*(self.view.camera.pixels(farthest.T) - self.pixels).T)

    def observe(self, view: View, matches: Matches, T_current_key: Array) -> Array:
        """An observation for each match. The pose only guides the stereo matching."""
        result = self.landmarks.take(matches.indices)
        # New landmarks get full weight only if there are too few older ones.
        full_weight = np.sort(result["weight"])[-min(MIN_FEATURES, len(result))]
        result["weight"] = np.minimum(result["weight"] / full_weight, 1)
        result["end"] = view.camera.normalise(matches.pixels)
        result["sqrt_information"] = matches.sqrt_information * view.camera.fx
        depth_ratios = 1 + result["inverse_depth"] * T_current_key[2, 3]
        guess = result["inverse_depth"] / np.maximum(depth_ratios, MIN_DEPTH_RATIO)
        result["measured"][:, 1], result["measured_inverse_std"][:, 1] = measure_inverse_depths(
            view, matches.pixels, guess / self.unit, self.plane, not self.view.measures_depth
        )
        return result
