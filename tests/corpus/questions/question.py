"""One call, and the answer that it should give."""

from collections.abc import Callable
from typing import NamedTuple


class Question(NamedTuple):
    """`ask` takes our system and `rival` python-control's. `expected.miss` judges both."""

    name: str
    expected: object
    ask: Callable
    rival: Callable | None = None
