"""The measurements in docs/benchmarks.md. `scripts/benchmark` runs them."""
