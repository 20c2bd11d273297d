"""The paper's four simulations, swept over outlier share, threshold and dimension."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from benchmarks.baselines import METHODS, cases
from benchmarks.report import Run, timed
from gtm_core.geometry import Array
from gtm_core.io.results.drawing import new_figure, save_figure
from gtm_core.search.engine import TIME_LIMIT_S


class Simulation(NamedTuple):
    build: Callable[..., cases.Case]
    unit: str
    threshold: float
    sweeps: dict[str, tuple[float, ...]]

    def seeded(self, count: int, **changes: float) -> Iterator[cases.Case]:
        options = {"outliers": 0.9, "threshold": self.threshold} | changes
        return (self.build(np.random.default_rng(seed), **options) for seed in range(count))


_TRIAL_LIMIT_S = 3.0  # for each method
_SWEEP_TRIAL_LIMIT_S = 0.3
_OUTLIER_SWEEP = {"outliers": (0.5, 0.8, 0.95)}
SIMULATIONS = {
    "regression": Simulation(
        cases.regression,
        "distance",
        0.02,
        _OUTLIER_SWEEP | {"threshold": (0.02, 0.12, 0.42), "size": (2, 3, 4)},
    ),
    "planar": Simulation(
        cases.planar, "degrees", 0.01, _OUTLIER_SWEEP | {"threshold": (0.001, 0.01, 0.1)}
    ),
    "translation": Simulation(
        cases.translation, "metres", 0.2, _OUTLIER_SWEEP | {"threshold": (0.05, 0.2, 0.8)}
    ),
    "rotation": Simulation(
        cases.rotation, "degrees", 2.0, {"outliers": (0.5, 0.7, 0.9), "threshold": (1.0, 2.0, 6.0)}
    ),
}


def trials(simulation: Simulation, count: int, seconds: float, **changes: float) -> Array:
    """Methods x (median error, milliseconds, iterations, and the share that finished)."""
    rows = []
    for case in simulation.seeded(count, **changes):
        outcomes = (timed(method, case, seconds) for method in METHODS.values())
        rows.append(
            [
                (case.error(found.best), ms, found.iterations, found.finished)
                for found, ms in outcomes
            ]
        )
    return np.column_stack([np.median(rows, axis=0)[:, :3], np.mean(rows, axis=0)[:, 3]])


def measure(run: Run) -> None:
    count, columns = 3 if run.quick else 20, []
    for name, simulation in SIMULATIONS.items():
        trials(simulation, 1, 0.01)  # compiles
        results = trials(simulation, count, _TRIAL_LIMIT_S)
        columns.append(
            [
                f"{'> ' if done < 0.5 else ''}{ms:.0f} ms, {error:.2g}"
                for error, ms, _, done in results
            ]
        )
        plot(run, name, simulation, count, _SWEEP_TRIAL_LIMIT_S)
    header = ["Method", *(f"{name} ({each.unit})" for name, each in SIMULATIONS.items())]
    title = f"90 % outliers: median time and error of {count} trials"
    title += f", stopped after {_TRIAL_LIMIT_S:g} s"
    run.table(title, header, zip(METHODS, *columns, strict=True))
    _direct_with_default_limit(run, count)


def _direct_with_default_limit(run: Run, count: int) -> None:
    rows = []
    for name, simulation in SIMULATIONS.items():
        results = []
        for case in simulation.seeded(count):
            found, ms = timed(METHODS["direct (the paper's)"], case, TIME_LIMIT_S)
            results.append((found.finished, ms / 1e3, case.error(found.best)))
        finished, seconds, errors = np.transpose(results)
        figures = np.median(seconds), np.median(errors), errors.max()
        rows.append([f"{name} ({simulation.unit})", count, int(finished.sum()), *figures])
    header = ["Simulation", "Trials", "Ended", "Median s", "Median error", "Largest error"]
    run.table(f"direct, given its default of {TIME_LIMIT_S:g} s", header, rows)


def plot(run: Run, name: str, simulation: Simulation, count: int, seconds: float) -> None:
    figure = new_figure(11, 2.7 * len(simulation.sweeps) + 0.8)
    for row, (swept, values) in zip(
        figure.subplots(len(simulation.sweeps), 3), simulation.sweeps.items(), strict=True
    ):
        progress = tqdm(values, f"{name}: {swept}", disable=None, leave=False)
        results = np.array(
            [trials(simulation, count, seconds, **{swept: value}) for value in progress]
        )
        for column, (axes, label) in enumerate(
            zip(row, (f"error ({simulation.unit})", "ms", "iterations"), strict=True)
        ):
            for index, method in enumerate(METHODS):
                figures, stopped = results[:, index, column], results[:, index, 3] < 0.5
                style = {
                    "color": f"C{index}",
                    "linewidth": 1 if index else 2.5,
                    "zorder": 9 - index,
                }
                axes.semilogy(figures, ".-", label=method, **style)
                axes.semilogy(np.flatnonzero(stopped), figures[stopped], "x", **style)
            axes.set(xticks=range(len(values)), xticklabels=values, ylabel=label)
            axes.set_xlabel("dimension" if swept == "size" else swept)
            axes.grid(alpha=0.3)
    figure.suptitle(
        f"{name}: medians of {count} trials; x marks a method stopped after {seconds:g} s"
    )
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=5)
    save_figure(figure, run.out / f"{name}.png")
