"""Timing, and the Markdown page that a run writes."""

import os
import platform
import statistics
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any


@dataclass(frozen=True)
class Run:
    out: Path
    quick: bool
    data: Path
    kitti: Path
    eth: Path | None
    passta: Path | None

    def table(self, title: str, header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
        header = list(header)
        lines = [
            f"### {title}",
            "",
            _row(header),
            "|" + "---|" * len(header),
            *map(_row, rows),
            "",
            "",
        ]
        print("\n".join(lines), end="", flush=True)
        with (self.out / "results.md").open("a") as page:
            page.write("\n".join(lines))


def _row(cells: Iterable[object]) -> str:
    texts = (
        f"{cell:.{0 if abs(cell) >= 100 else 3}{'f' if abs(cell) >= 100 else 'g'}}"
        if isinstance(cell, float)
        else str(cell)
        for cell in cells
    )
    return f"| {' | '.join(texts)} |"


def median_and_range(values: Iterable[float]) -> list[float]:
    """Three cells, for a figure that differs from seed to seed."""
    ordered = sorted(map(float, values))
    return [statistics.median(ordered), ordered[0], ordered[-1]]


def timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[Any, float]:
    """The result, and the milliseconds that it took."""
    started = time.perf_counter()
    result = function(*arguments, **options)
    return result, 1e3 * (time.perf_counter() - started)


def megabytes(peak: bool = False) -> float:
    status = Path("/proc/self/status").read_text()
    return int(status.split("VmHWM:" if peak else "VmRSS:")[1].split()[0]) / 1024


def hardware() -> str:
    lines = Path("/proc/cpuinfo").read_text().splitlines()
    model = next(
        (line.split(":")[1].strip() for line in lines if "model name" in line), platform.machine()
    )
    if target := os.environ.get("NUMBA_CPU_NAME"):
        model += f", with our code compiled for {target}"
    return f"{model}, {os.cpu_count()} cores, Python {platform.python_version()}"
