"""`gtm register`: global registration of two clouds."""

import argparse
import json
from dataclasses import asdict

import numpy as np

from gtm_core.cli.options import parameter_values
from gtm_core.errors import NoResultError
from gtm_core.geometry import apply
from gtm_core.io.files import protect_inputs
from gtm_core.io.formats.clouds import check_writable, read_points, write_points
from gtm_core.io.results.drawing import check_figure_name, plot_registration
from gtm_core.pipelines.scan import registration
from gtm_core.pipelines.scan.points import check_points, is_2d
from gtm_core.pipelines.scan.warm_up import warm_up
from gtm_core.settings.groups import RegistrationParameters


def register(arguments: argparse.Namespace) -> None:
    parameters = RegistrationParameters.pick(parameter_values(arguments, "scan_registration"))
    paths = [arguments.source, arguments.target]
    protect_inputs(filter(None, [arguments.aligned, arguments.picture]), paths)
    if arguments.aligned:
        check_writable(arguments.aligned)
    if arguments.picture:
        check_figure_name(arguments.picture)
    source, target = clouds = [read_points(path) for path in paths]
    for path, points in zip(paths, clouds, strict=True):
        check_points(str(path), points)
    warm_up(parameters, is_2d(source) and is_2d(target), map_search=True)
    result = registration.register(source, target, parameters)

    if arguments.json:
        fields = asdict(result) | {"reliable": result.reliable}
        print(json.dumps(fields, default=np.ndarray.tolist))
    else:
        print("T_target_source:")
        for row in result.T_target_source:
            print(" ".join(f"{value:16.12f}" for value in row))
        print(
            f"{'reliable' if result.reliable else 'NOT reliable'}: overlap {result.overlap:.0%}, "
            f"{result.inliers} of {result.matches} matches, voxel {result.voxel:.3g} m, "
            f"{result.seconds:.2f} s"
        )
    if arguments.aligned:
        write_points(arguments.aligned, apply(result.T_target_source, source))
    if arguments.picture:
        plot_registration(arguments.picture, source, target, result.T_target_source)
    if not result.reliable:
        raise NoResultError(
            f"not reliable: {result.doubt}; try scans that overlap more, or --voxel"
        )
