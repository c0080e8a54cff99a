"""Each of the method's rules: how to switch it off, and the tasks that show what it buys."""

import math
from typing import Any
from unittest import mock

from torch_scbo._dynamics.samplewise import blocks, matrices, spread


def _set(name: str, value: Any) -> Any:
    return mock.patch(f"torch_scbo._dynamics.samplewise.{name}", value)


_ADAPTED, _COUNTS, _KEY = spread.BlockSpread.adapted, blocks._counts, matrices._key


def _never_solved(old: Any, seen: Any, solved: bool, step_size: float) -> Any:
    return _ADAPTED(old, seen, False, step_size)


def _equal_counts(spare: int, things: Any) -> list[int]:
    return _COUNTS(spare, dict.fromkeys(things, blocks.Claim(10**6, 1)))


RULES: dict[str, tuple[Any, ...]] = {
    "warm-up": (_set("step_size._COLD", 1), "fine-tuning"),
    "growing younger": (_set("step_size._STEADY", math.inf), "late shift", "uncentred"),
    "averaging": (_set("step_size._AVERAGING", 1e9), "small batches"),
    "momentum": (_set("step_size._MOMENTUM", 0), "full batch"),
    "short steps for narrow layers": (_set("matrices._MANY_UNITS", 1), "few rows"),
    "clipping": (_set("update._CLIP", math.inf), "spikes"),
    "a brake": (_set("step_size.StepSize.slowed", lambda old: old), "wall"),
    "full steps on a plateau": (_set("spread.Response.is_on_plateau", False), "dead"),
    "breaking symmetry": (
        _set("matrices.Matrix.typical_weights", lambda m, _: 0 * m.gradient),
        "zeros",
    ),
    "a guess at the norm": (_set("stages._GUESS_MEMORY", 0), "from zero"),
    "a least norm": (_set("stages.size_of", lambda matrix, state: state.norm), "one weight"),
    "held weights": (_set("descent._HOLD", 0), "clamped"),
    "rates in the metric": (
        _set("matrices._key", lambda *args: _KEY(*args)._replace(bias=None)),
        "slow bias",
    ),
    "a penalty's stiffness": (_set("stages.freedom", lambda *_: None), "L½"),
    "the covariance": (_set("preconditioners._DAMPING", 1e4), "wide"),
    "damping by units": (_set("preconditioners._DAMPING_PER_UNIT", 0), "wide"),
    "damping by correlation": (_set("preconditioners._CORRELATED", 0), "2 bits"),
    "a least range": (_set("preconditioners._FLOOR", 1e-6), "signs"),
    "drift": (_set("preconditioners._DRIFT", 1e-6), "deep"),
    "derived weights": (_set("preconditioners._FLOOR_IF_DERIVED", 0.03), "2 bits"),
    "uncentred quantised weights": (_set("matrices.Matrix.is_centred", True), "2 bits"),
    "usage of embeddings": (
        _set("preconditioners.Diagonal.statistics", lambda old, *_: [old.usage]),
        "embeddings",
    ),
    "the control variate": (
        _set("control_variate._shapes", lambda w: w.new_zeros(2, len(w))),
        "written L1",
    ),
    "the simplex": (_set("blocks.Block.is_mirrored", True), "wide"),
    "shares of the pairs": (_set("blocks._counts", _equal_counts), "wide"),
    "widening on jumps": (_set("spread._JUMPY", 2), "signs"),
    "a limit to blurring": (_set("spread._BIAS", math.inf), "errors"),
    "blurring with the step": (_set("spread._BIAS_PER_STEP", 0), "errors"),
    "a fast search": (_set("spread._SEARCH_RATE", spread._RATE), "silent"),
    "a scale from several batches": (_set("perturbations._ENOUGH_OUTPUTS", 0), "single samples"),
    "solved": (_set("spread.BlockSpread.adapted", _never_solved), "separable"),
}
