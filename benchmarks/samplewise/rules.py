"""Each of the method's rules: how to switch it off, and the tasks that show what it buys."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import Any
from unittest import mock

from torch_scbo._methods import inputs
from torch_scbo._methods.samplewise import perturbations, preconditioners


def _set(name: str, value: Any) -> Any:
    return mock.patch(f"torch_scbo._methods.samplewise.{name}", value)


_ADAPTED, _KEY = perturbations.BlockSpread.adapted, preconditioners._key


def _never_solved(old: Any, seen: Any, solved: bool, step_size: float) -> Any:
    return _ADAPTED(old, seen, False, step_size)


@contextlib.contextmanager
def _without_drift() -> Iterator[None]:
    with _set("preconditioners.DRIFT", 0), mock.patch.object(inputs, "DRIFT", 0):
        yield


def _equally_wide(*args: Any) -> Iterator[Any]:
    return (dataclasses.replace(matrix, width=1) for matrix in preconditioners.matrices(*args))


def _without_bias(*args: Any) -> Any:
    key = _KEY(*args)
    return preconditioners.MatrixKey(key.orientation, key.weight)


RULES: dict[str, tuple[Any, ...]] = {
    "warm-up": (_set("descent._COLD", 1), "fine-tuning"),
    "rewinding the age": (_set("descent._STEADY", math.inf), "late shift", "uncentred"),
    "averaging": (_set("descent._AVERAGING", 1e9), "small batches"),
    "momentum": (_set("descent._MOMENTUM", 0), "full batch"),
    "short steps for narrow layers": (_set("matrices", _equally_wide), "few rows"),
    "clipping": (_set("descent._CLIP", math.inf), "spikes"),
    "backing off": (_set("descent.StepSize.backed_off", lambda old: old), "wall"),
    "full steps on a plateau": (_set("perturbations.Response.is_on_plateau", False), "dead"),
    "breaking symmetry": (
        _set("preconditioners.Matrix.typical_weights", lambda m, _: 0 * m.gradient),
        "zeros",
    ),
    "a guess at the norm": (_set("descent._GUESS_MEMORY", 0), "from zero"),
    "a least norm": (_set("descent.MatrixState.size", lambda state, _: state.norm), "one weight"),
    "clamped weights": (_set("descent._CLAMPED_STEPS", 0), "clamped"),
    "rates in the metric": (_set("preconditioners._key", _without_bias), "slow bias"),
    "a penalty's stiffness": (_set("descent.MatrixState.freedom", lambda *_: None), "L½"),
    "the covariance": (_set("preconditioners._DAMPING", 1e4), "wide"),
    "damping by outputs": (_set("preconditioners._DAMPING_PER_OUTPUT", 0), "wide"),
    "damping by correlation": (_set("preconditioners._DAMPING_IF_UNCORRELATED", 0), "2 bits"),
    "doubt of a rare input's range": (mock.patch.object(inputs, "_ENOUGH_SAMPLES", 1e-9), "wide"),
    "drift": (_without_drift(), "deep"),
    "derived weights": (_set("preconditioners._FLOOR_IF_DERIVED", 0), "2 bits"),
    "uncentred quantised weights": (_set("preconditioners.Matrix.is_centred", True), "2 bits"),
    "usage of embeddings": (
        _set("preconditioners.Diagonal.statistics", lambda old, *_: [old.usage]),
        "embeddings",
    ),
    "the control variate": (
        _set("gradients._basis", lambda w: w.new_zeros(2, len(w))),
        "written L1",
    ),
    "the simplex": (_set("perturbations.Block.is_mirrored", True), "wide"),
    "widening on jumps": (_set("perturbations._JUMPY", 2), "signs"),
    "a limit to blurring": (_set("perturbations._BIAS", math.inf), "errors"),
    "blurring with the step": (_set("perturbations._BIAS_PER_STEP", 0), "errors"),
    "a fast search": (_set("perturbations._SEARCH_RATE", perturbations._RATE), "silent"),
    "a scale from several batches": (_set("perturbations._ENOUGH_OUTPUTS", 0), "single samples"),
    "solved": (_set("perturbations.BlockSpread.adapted", _never_solved), "separable"),
}
