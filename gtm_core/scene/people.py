"""People who walk about the generated building. A 2-D laser sees their legs."""

import cmath
import math
from collections.abc import Iterator

import numpy as np

from gtm_core.geometry import Array
from gtm_core.scene.building import Building
from gtm_core.scene.laser import box

_VISITS = 3  # rooms in each person's lap
_SPEEDS_M_S = 0.6, 1.3
_LANES_M = 0.3, 0.5  # to the right of the corridor's middle
_MIN_ROBOT_DISTANCE_M = 0.6
_LEG_M = 0.13
_HIP_M = 0.2  # between the legs
_STEP_M = 0.6


class People:
    """Each walks laps of the ring in one direction, by way of a few rooms."""

    def __init__(self, building: Building, count: int, random: np.random.Generator) -> None:
        self._walks: list[tuple[Array, Array, float, float]] = []
        for _ in range(count):
            direction = random.choice([-1, 1])
            visits = random.choice(building.rooms, _VISITS, replace=False)
            route = building.route(visits, -direction * random.uniform(*_LANES_M))[::direction]
            route = np.append(route, route[0])
            metres = np.abs(np.diff(route, prepend=route[0])).cumsum()
            self._walks.append(
                (route, metres, random.uniform(0, metres[-1]), random.uniform(*_SPEEDS_M_S))
            )

    def boxes(self, seconds: float, robot: complex) -> Iterator[list[float]]:
        for route, metres, start, speed in self._walks:
            walked = start + speed * seconds
            behind, centre, ahead = np.interp(
                (walked + np.array([-_STEP_M, 0, _STEP_M])) % metres[-1], metres, route
            )
            if abs(centre - robot) < _MIN_ROBOT_DISTANCE_M:  # they step around it
                centre = robot + cmath.rect(_MIN_ROBOT_DISTANCE_M, cmath.phase(centre - robot))
            heading = cmath.phase(ahead - behind)
            stance = complex(_STEP_M * math.sin(math.pi * walked / _STEP_M), _HIP_M) / 2
            for sign in -1, 1:
                leg = centre + sign * stance * cmath.rect(1, heading)
                yield box(leg.real, leg.imag, _LEG_M, _LEG_M, heading)
