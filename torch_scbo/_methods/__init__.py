"""The values of SCBO's `method`."""

from typing import Any

from .base import Method
from .paper import Paper
from .samplewise import Samplewise
from .sustained import Sustained

METHODS: dict[str, type[Method[Any]]] = {
    "sustained": Sustained,
    "paper": Paper,
    "samplewise": Samplewise,
}
