"""Compiles the estimation of a pair's rotation, so that the first real pair need not wait."""

from functools import partial
from typing import cast

import numpy as np

from gtm_core.estimators.rotation_problem import search_rotation
from gtm_core.estimators.transfer_error import linearise, refine
from gtm_core.runtime.precompile import run_steps
from gtm_core.search.engine import Limits
from gtm_core.search.methods import Method
from gtm_core.settings.groups import StitchParameters


def warm_up(parameters: StitchParameters) -> None:
    method = cast(Method, parameters.method)
    search = partial(search_rotation, np.eye(4), None, 0.1, method, Limits(nodes=1, tolerance=4))
    run_steps({"the search": search, "the refinement": _refine})


def _refine() -> None:
    refine(np.eye(4), np.zeros(4), 0.1, 4)
    linearise(np.eye(4), np.zeros(4), 0)
