"""The values of SCBO's `method`."""

from typing import Any

from .method import Method
from .paper import Paper
from .samplewise.method import Samplewise
from .sustained.method import Sustained

METHODS: dict[str, type[Method[Any]]] = {
    "sustained": Sustained,
    "paper": Paper,
    "samplewise": Samplewise,
}
