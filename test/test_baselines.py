import numpy as np
import pytest

from benchmarks.baselines import METHODS
from benchmarks.simulations import SIMULATIONS

pytestmark = pytest.mark.release

MAX_ERROR = {"regression": 0.05, "planar": 1.0, "translation": 0.2, "rotation": 1.0}


@pytest.mark.parametrize("problem", SIMULATIONS)
@pytest.mark.parametrize("method", METHODS)
def test_solves_an_easy_case(problem, method):
    simulation = SIMULATIONS[problem]
    # DIRECT alone only samples, and needs a wide basin to find.
    threshold = simulation.threshold * (200 if method == "DIRECT alone" else 1)
    case = simulation.build(
        np.random.default_rng(0), 0.2 if threshold == simulation.threshold else 0, threshold
    )
    for seconds in 0.1, 0.5, 2, 8, 32:  # most find the answer long before they finish
        if (error := case.error(METHODS[method](case, seconds).best)) < MAX_ERROR[problem]:
            break
    assert error < MAX_ERROR[problem]
