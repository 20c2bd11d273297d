"""The names of the search methods, importable without loading numba."""

from typing import Literal, get_args

Method = Literal["certified", "direct"]
METHODS: tuple[str, ...] = get_args(Method)
