"""Which uses of the parameters are credited by sample, and which in weight space."""

from collections.abc import Iterator, Mapping

from .rows import Rows, first_fit
from .survey import Call, Key, Survey

# What trials have shown so far. For a layer: the first arrangement of rows that is not ruled
# out. For Key("weights", i): 1 if tensor i is read where no survey can see it.
Findings = Mapping[Key, int]


class Credit:
    def __init__(self, survey: Survey, samples: int, findings: Findings) -> None:
        self.survey, self.samples, self.findings = survey, samples, findings
        everything = range(len(survey.layout.params))
        self.hidden = [i for i in everything if findings.get(Key("weights", i))]
        self.layers: dict[Key, list[Rows | None]] = {}
        self.penalties = [] if survey.opaque else survey.penalties
        others = set(everything) if survey.opaque else {*survey.other_uses, *self.hidden}
        for key, calls in {} if survey.opaque else survey.layers.items():
            start = findings.get(key, 0)
            rows = [
                first_fit(call.shape, call.layer.leading_axes(), samples, start) if call else None
                for call in calls
            ]
            if any(rows):
                self.layers[key] = rows
            if not all(rows):
                others.update(key.tensors)
        self.in_weight_space = sorted(others)

    def calls(self, key: Key) -> Iterator[tuple[int, Call, Rows]]:
        """A layer's calls that are credited by sample, each with its place among all its calls."""
        pairs = zip(self.survey.layers[key], self.layers[key], strict=True)
        return ((number, call, rows) for number, (call, rows) in enumerate(pairs) if call and rows)
