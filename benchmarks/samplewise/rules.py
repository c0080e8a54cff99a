"""Each of the method's rules: how to switch it off, and the tasks that show what it buys."""

import math
from typing import Any
from unittest import mock

from torch_scbo._methods.samplewise import perturbations, preconditioners


def _set(name: str, value: Any) -> Any:
    return mock.patch(f"torch_scbo._methods.samplewise.{name}", value)


_ADAPTED, _COUNTS, _KEY = (
    perturbations.BlockSpread.adapted,
    perturbations._counts,
    preconditioners._key,
)


def _never_solved(old: Any, seen: Any, solved: bool, step_size: float) -> Any:
    return _ADAPTED(old, seen, False, step_size)


def _equal_counts(spare: int, things: Any) -> list[int]:
    return _COUNTS(spare, dict.fromkeys(things, perturbations.Claim(10**6, 1)))


RULES: dict[str, tuple[Any, ...]] = {
    "warm-up": (_set("descent._COLD", 1), "fine-tuning"),
    "growing younger": (_set("descent._STEADY", math.inf), "late shift", "uncentred"),
    "averaging": (_set("descent._AVERAGING", 1e9), "small batches"),
    "momentum": (_set("descent._MOMENTUM", 0), "full batch"),
    "short steps for narrow layers": (_set("preconditioners._WIDE_ENOUGH", 1), "few rows"),
    "clipping": (_set("descent._CLIP", math.inf), "spikes"),
    "a brake": (_set("descent.StepSize.slowed", lambda old: old), "wall"),
    "full steps on a plateau": (_set("perturbations.Response.is_on_plateau", False), "dead"),
    "breaking symmetry": (
        _set("preconditioners.Matrix.typical_weights", lambda m, _: 0 * m.gradient),
        "zeros",
    ),
    "a guess at the norm": (_set("descent._GUESS_MEMORY", 0), "from zero"),
    "a least norm": (_set("descent.size_of", lambda matrix, state: state.norm), "one weight"),
    "held weights": (_set("descent._HOLD", 0), "clamped"),
    "rates in the metric": (
        _set("preconditioners._key", lambda *args: _KEY(*args)._replace(bias=None)),
        "slow bias",
    ),
    "a penalty's stiffness": (_set("descent.freedom", lambda *_: None), "L½"),
    "the covariance": (_set("preconditioners._DAMPING", 1e4), "wide"),
    "damping by units": (_set("preconditioners._DAMPING_PER_UNIT", 0), "wide"),
    "damping by correlation": (_set("preconditioners._CORRELATED", 0), "2 bits"),
    "a least range": (_set("preconditioners._FLOOR", 1e-6), "signs"),
    "drift": (_set("preconditioners._DRIFT", 1e-6), "deep"),
    "derived weights": (_set("preconditioners._FLOOR_IF_DERIVED", 0.03), "2 bits"),
    "uncentred quantised weights": (_set("preconditioners.Matrix.is_centred", True), "2 bits"),
    "usage of embeddings": (
        _set("preconditioners.Diagonal.statistics", lambda old, *_: [old.usage]),
        "embeddings",
    ),
    "the control variate": (
        _set("gradients._shapes", lambda w: w.new_zeros(2, len(w))),
        "written L1",
    ),
    "the simplex": (_set("perturbations.Block.is_mirrored", True), "wide"),
    "shares of the pairs": (_set("perturbations._counts", _equal_counts), "wide"),
    "widening on jumps": (_set("perturbations._JUMPY", 2), "signs"),
    "a limit to blurring": (_set("perturbations._BIAS", math.inf), "errors"),
    "blurring with the step": (_set("perturbations._BIAS_PER_STEP", 0), "errors"),
    "a fast search": (_set("perturbations._SEARCH_RATE", perturbations._RATE), "silent"),
    "a scale from several batches": (_set("perturbations._ENOUGH_OUTPUTS", 0), "single samples"),
    "solved": (_set("perturbations.BlockSpread.adapted", _never_solved), "separable"),
}
