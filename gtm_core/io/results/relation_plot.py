"""Plots the errors of an estimate's relations."""

from pathlib import Path

import numpy as np

from gtm_core.geometry import Array
from gtm_core.io.results.drawing import new_figure, save_figure
from gtm_core.io.results.metrics import PoseErrors


def plot_relation_errors(path: Path, title: str, seconds: Array, errors: PoseErrors) -> None:
    """Each error at its relation's later stamp. The colour tells loops from local relations."""
    figure = new_figure(8, 5.5)
    panels = figure.subplots(2, sharex=True)
    times, intervals = seconds.max(axis=1) - seconds.min(), np.ptp(seconds, axis=1)
    values = {"translation error (m)": errors.metres, "rotation error (deg)": errors.degrees}
    for axes, (label, each) in zip(panels, values.items(), strict=True):
        dots = axes.scatter(times, each, s=6, c=intervals)
        axes.set(ylabel=label)
        axes.grid(alpha=0.3)
    panels[0].set_title(title, parse_math=False, fontsize="medium")
    panels[1].set(xlabel="time (s)")
    figure.colorbar(dots, ax=panels, label="time between the two poses (s)")
    save_figure(figure, path)
