"""What the samplewise method remembers."""

import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from ..._evaluation.samples.credit import Findings
from ..._evaluation.samples.survey import Key
from . import metrics
from .fit import Fit
from .pace import Pace
from .spread import Spread


@dataclasses.dataclass(frozen=True)
class Search:
    consensus: Tensor  # (d,), a mean of recent iterates
    lead: Tensor  # (d,), from there to the newest iterate, at lr = 1
    pace: Pace = dataclasses.field(default_factory=Pace)
    spreads: Mapping[Key, Spread] = dataclasses.field(default_factory=dict)
    fits: Mapping[Key, Fit] = dataclasses.field(default_factory=dict)
    baselines: Mapping[Key, tuple[float, ...]] = dataclasses.field(default_factory=dict)
    findings: Findings = dataclasses.field(default_factory=dict)
    best: float = math.inf  # of any sample's loss so far
    worst: float = -math.inf
    unit: float = 0.0  # of loss, in which slopes are held so that their squares fit the dtype
    solved: bool = False  # whether nearly every sample of the last batch had the best loss

    def moved_to(self, point: Tensor) -> "Search":
        """A weight that was set from outside, as by pruning or clamping, starts from rest."""
        kept = (point - self.consensus).eq_(0)  # as numbers, which multiply faster than booleans
        return dataclasses.replace(self, consensus=point, lead=kept.mul_(self.lead))

    def retreated(self) -> "Search":
        """Back at the consensus, and slower, after the iterate has left the loss's domain."""
        return dataclasses.replace(self, lead=torch.zeros_like(self.lead), pace=self.pace.slowed())

    def saved(self) -> dict[str, Any]:
        def fit(value: Fit) -> dict[str, Any]:
            return {**vars(value), "metric": metrics.saved(value.metric)}

        return {
            **vars(self),
            "pace": dict(vars(self.pace)),
            "spreads": [[*key, dict(vars(value))] for key, value in self.spreads.items()],
            "fits": [[*key, fit(value)] for key, value in self.fits.items()],
            "baselines": [[*key, list(value)] for key, value in self.baselines.items()],
            "findings": [[*key, value] for key, value in self.findings.items()],
        }

    @classmethod
    def restored(
        cls, saved: dict[str, Any], place: Callable[[Tensor], Tensor], indices: Mapping[int, int]
    ) -> "Search":
        """The inverse of `saved`, for the tensors in `indices`, which gives each its new index."""

        def placed(fields: dict[str, Any]) -> dict[str, Any]:
            return {name: place(v) if isinstance(v, Tensor) else v for name, v in fields.items()}

        def table(name: str, build: Callable[[Any], Any]) -> dict[Key, Any]:
            return {
                Key(kind, indices.get(weight), indices.get(bias)): build(value)
                for kind, weight, bias, value in saved[name]
                if all(index is None or index in indices for index in (weight, bias))
            }

        def fit(fields: dict[str, Any]) -> Fit:
            return Fit(**{**placed(fields), "metric": metrics.restored(placed(fields["metric"]))})

        return cls(
            place(saved["consensus"]),
            place(saved["lead"]),
            Pace(**saved["pace"]),
            table("spreads", lambda fields: Spread(**fields)),
            table("fits", fit),
            table("baselines", tuple),
            table("findings", int),
            saved["best"],
            saved["worst"],
            saved["unit"],
            saved["solved"],
        )
