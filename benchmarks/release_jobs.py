"""Times pickled calls with whichever gtm_core is on the path: python release_jobs.py IN OUT."""

import pickle
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np

import gtm_core


def circle(x: Any, y: Any, **options: Any) -> Any:
    bounds = [(0.5, 5), (-5, 5), (-5, 5)]
    problem = gtm_core.Problem(
        h=lambda radius: -radius, g=lambda cx, cy: np.hypot(x - cx, y - cy), bounds=bounds
    )
    return gtm_core.minimize(problem, **options)


def timed(name: str, arguments: tuple[Any, ...], options: dict[str, Any]) -> dict[str, Any]:
    function, started = circle if name == "circle" else getattr(gtm_core, name), time.perf_counter()
    result = function(*arguments, **options)
    ms = 1e3 * (time.perf_counter() - started)
    return vars(result) | {"certificate": vars(result.certificate), "ms": ms}


if __name__ == "__main__":
    calls = pickle.loads(Path(sys.argv[1]).read_bytes())
    timed(*calls[0][:2], calls[0][2] | {"time_limit": 0.01})  # loads the compiled code
    Path(sys.argv[2]).write_bytes(pickle.dumps([timed(*call) for call in calls]))
