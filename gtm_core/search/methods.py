"""The names of the searches, for those who must know them without loading numba."""

from typing import Literal, get_args

Method = Literal["certified", "direct"]
METHODS: tuple[str, ...] = get_args(Method)
