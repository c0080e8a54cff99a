"""The plan of a step: each sample's loss, the outputs to shift, and the weights that those serve.

The closure may return one number L for all samples. That is a function of reductions r, and each
of those of a sum s. To first order it is the mean of

    ℓₙ = L + Σ ∂L/∂s · (B · sample n's part of s − s)

with the s as traced. A particle's call keeps the r as traced, so there L moves by penalties alone.
"""

import collections
import dataclasses
import functools
import itertools
import zlib
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..._particles.layout import Layout
from . import backward
from .families import FAMILIES
from .reductions import IN_TURNS, Rows, Term, by_sample, first_fit
from .roles import REORDERINGS
from .tape import Cause, LayerKey, Node, Place, Role, Use, Value, name_of
from .tracer import PenaltyCall, Trace

# Whose axis counts the samples, and where to start looking for them among a term's elements. They
# are tried in this order. Checkpoints hold places in it, so add to the end only.
READINGS = (
    *itertools.product(("rows", "losses", "columns"), (0, 1, IN_TURNS)),
    *(("one", 0), ("sequence", 0)),
)


class _Share(NamedTuple):
    term: Term
    rows: Rows
    coefficient: Tensor  # of the sum of a sample's elements, in its loss


@dataclasses.dataclass(frozen=True)
class SampleLosses:
    traced: Tensor
    shares: Mapping[Place, _Share] = dataclasses.field(default_factory=dict)
    counted: Tensor | float = 0.0  # the part of the traced scalar that the shares stand for
    is_scalar: bool = False

    @property
    def signature(self) -> object:
        """Equal for two readings that come to the same."""
        return len(self.traced), *((place, *share.rows[1:]) for place, share in self.shares.items())

    def of(self, scalar: Tensor, elements: Mapping[Place, Tensor]) -> Tensor:
        """From what the closure returned, and the `elements` that its terms would have reduced."""
        losses = scalar.reshape(()).to(self.traced.device, self.traced.dtype) - self.counted
        for place, (term, rows, coefficient) in self.shares.items():
            sums = by_sample(elements.get(place, term.elements), rows)
            losses = losses + coefficient * sums.to(coefficient.device, coefficient.dtype)
        return losses.expand(len(self.traced))


def sample_losses(trace: Trace, reading: int) -> SampleLosses:
    returned, (source, start) = trace.returned, READINGS[reading]
    is_reduced = returned.numel() == 1 and trace.result.role is Role.SCALAR
    if returned.ndim and (source == "one" or not is_reduced):
        return SampleLosses(returned)
    if not is_reduced:
        raise ValueError(
            'method="samplewise" needs a loss for each sample, but the closure returned one '
            "number that is no mean or sum of such, as a median, a maximum or a Python number is "
            "not. End it in torch's .mean() or .sum(), return the losses as "
            'reduction="none" gives them, or use the default method'
        )
    derivatives = backward.to_terms(trace)
    samples, shares = _count(trace, source, list(derivatives)), {}
    counted = returned.new_zeros(())
    for index, derivative in derivatives.items():
        term = trace.terms[index]
        if rows := first_fit(tuple(term.elements.shape), samples, start):
            derivative, factor, total = (
                part.sum().to(returned) for part in (derivative, term.factor, term.elements)
            )
            shares[term.place] = _Share(term, rows, derivative * factor * samples)
            counted = counted + derivative * factor * total
    shell = SampleLosses(returned.new_zeros(samples), shares, counted, is_scalar=True)
    return dataclasses.replace(shell, traced=shell.of(returned, {}))


def _count(trace: Trace, source: str, terms: list[int]) -> int:
    """The commonest length of the axis that the losses can have too, as ragged rows' cannot."""
    shapes = [node.results[0].shape for node in trace.nodes[Role.OUTPUT] if node.sources]
    of_losses = [tuple(trace.terms[index].elements.shape) for index in terms]
    if source in ("losses", "one") or not shapes:
        shapes = of_losses
    axis = int(source == "columns")
    lengths = collections.Counter(shape[axis] for shape in shapes if len(shape) > axis)
    counts = [_sequences(rows, shapes, source) for rows, _ in lengths.most_common() if rows > 1]
    fitting = [count for count in counts if any(first_fit(s, count, 0) for s in of_losses)]
    return (fitting or counts or [1])[0]


def _sequences(rows: int, shapes: list[tuple[int, ...]], source: str) -> int:
    """Rows that flatten a batch of sequences count as those."""
    # A leading 1 may be a time axis, and no test could refute a single sample.
    least = 1 if source == "sequence" else 2
    sequences = [s[0] for s in shapes if len(s) == 3 and s[0] >= least and s[0] * s[1] == rows]
    return sequences[0] if sequences and source in ("rows", "sequence") else rows


@dataclass(frozen=True)
class Exclusions:
    """What independence tests have ruled out so far."""

    arrangements: Mapping[LayerKey, int] = field(default_factory=dict)  # all before this one
    hidden: frozenset[int] = frozenset()  # tensors that are read where no trace can see it
    reading: int = 0  # of a scalar loss, as samples

    def without(self, keys: Collection[LayerKey]) -> "Exclusions":
        kept = {key: first for key, first in self.arrangements.items() if key not in keys}
        return Exclusions(kept, self.hidden, self.reading)


class Site(NamedTuple):
    """An output that is shifted."""

    node: Node
    output: Value
    rows: Rows


@dataclass(frozen=True)
class Credit:
    """Which outputs the gradient of each sample's loss is estimated at."""

    trace: Trace
    losses: SampleLosses
    exclusions: Exclusions
    sites: dict[LayerKey, list[Site]]
    layers: dict[Place, Node]  # that the sites' gradients flow back through
    servers: dict[int, set[LayerKey]]  # for each tensor, the sites whose gradients reach it
    chain_rule: Callable[[Mapping[Value, Tensor]], dict[int, Tensor]]  # from sites to tensors
    rowless: list[Node]  # the layers that are left to weight space
    in_weight_space: dict[int, Use]
    penalties: list[PenaltyCall]

    @property
    def layout(self) -> Layout:
        return self.trace.layout

    @property
    def samples(self) -> int:
        return len(self.losses.traced)

    @functools.cached_property
    def targets(self) -> dict[Place, list[tuple[int, LayerKey, int]]]:
        """For each call that is shifted: which of its results, and their keys and numbers."""
        targets = collections.defaultdict(list)
        for key, sites in self.sites.items():
            for number, (node, output, _) in enumerate(sites):
                targets[node.place].append((node.results.index(output), key, number))
        return dict(targets)

    @functools.cached_property
    def functions(self) -> set[Any]:
        """Those whose calls a particle's run may have to change."""
        tables = self.layers, self.targets, self.losses.shares, self.trace.statistics
        return {place.func for table in tables for place in table}

    @functools.cached_property
    def claims(self) -> set[int]:
        """What an independence test confirms."""
        rows = {(key, site.rows.arrangement) for key, sites in self.sites.items() for site in sites}
        return {_digest(*claim, self.exclusions.reading) for claim in rows}

    @functools.cached_property
    def outline(self) -> int:
        """Changes if the closure calls other functions, or has another count of samples."""
        return _digest(self.samples, *map(name_of, self.trace.functions))

    @property
    def uncredited_size(self) -> int:
        return sum(self.layout.sizes[index] for index in self.uncredited)

    @property
    def uncredited(self) -> list[int]:
        """The tensors that depend on weight space for more than a penalty."""
        of_layers = {index for node in self.rowless for index in node.sources}
        return [i for i in self.in_weight_space if i in of_layers or i not in self.servers]

    @property
    def lost(self) -> set[LayerKey]:
        """The layers that independence tests have left with no rows."""
        return self.exclusions.arrangements.keys() & {node.results[0].key for node in self.rowless}


def assign_credit(trace: Trace, losses: SampleLosses, exclusions: Exclusions) -> Credit:
    """Goes back along the tape. What a call cannot take by sample, it leaves to its inputs.

    Take `head(norm(layer(x)).relu())`, whose rows are the samples.

    1. The loss reads the output of `head`, which is therefore exposed, and becomes a site.
    2. No derivative crosses the ReLU, so the output of `norm` is a site too.
    3. Only `norm` reads the output of `layer`. That is no site: the chain rule carries the
       gradient on from `norm`, whose site serves both.

    Had a test shown that the rows of `norm` mix, its weights would go to weight space, and the
    output of `layer` would be exposed and tried next.
    """
    others = {**dict.fromkeys(exclusions.hidden, Use(Cause.HIDDEN)), **trace.other_uses}
    sites, nodes, rowless, exposed = [], list[Node](), [], set[Value]()
    # Then weights act in a way that no shifted output would show.
    is_opaque = trace.moves_weights or torch.autograd.grad in trace.functions
    if is_opaque:
        cause = Cause.REWRITTEN if trace.moves_weights else Cause.DIFFERENTIATED
        others = dict.fromkeys(range(len(trace.parameters)), Use(cause))

    def rows_of(output: Value, key: LayerKey | None) -> Rows | None:
        start = exclusions.arrangements.get(key, 0) if key else 0
        return first_fit(output.shape, len(losses.traced), start)

    for node in reversed([] if is_opaque else trace.nodes[Role.OUTPUT]):
        inputs, is_read = node.given(Role.OUTPUT), any(out.is_read for out in node.results)
        # What nothing seems to read may be read by compiled code.
        is_open = trace.has_compiled_code or (bool(node.sources) and not is_read)
        outputs = [out for out in node.results if out.is_exposed or out in exposed or is_open]
        exposed.update(outputs, (input for input in inputs if input.is_exposed))
        if not outputs:
            nodes.append(node)
            continue
        key = outputs[0].key
        assert key is not None
        # A linear function is shifted only in place of inputs with no rows, as positions have none,
        # or whose rows it may put back in order, as after a packed sequence.
        stands_in = node.func in REORDERINGS or not all(rows_of(i, i.key) for i in inputs)
        key = key if node.sources else LayerKey("linear function", key.weight, key.bias)
        found = [Site(node, out, rows) for out in outputs if (rows := rows_of(out, key))]
        if (node.sources or stands_in) and len(found) == len(outputs):
            nodes.append(node)
            sites += [(key, site) for site in found]
            continue
        exposed.update(inputs, node.results)
        cause = Cause.RAGGED_ROWS if node.func in FAMILIES else Cause.NO_DERIVATIVE
        cause = Cause.MIXED_ROWS if key in exclusions.arrangements else cause
        others |= dict.fromkeys(node.sources, Use(cause, node.line))
        rowless += [node] if node.sources else []
    by_key: dict[LayerKey, list[Site]] = {}
    for key, site in reversed(sites):
        by_key.setdefault(key, []).append(site)
    return Credit(
        trace,
        losses,
        exclusions,
        by_key,
        layers={node.place: node for node in reversed(nodes) if node.sources},
        servers=_servers(by_key, nodes, exposed),
        chain_rule=functools.partial(backward.to_parameters, trace, nodes, exposed),
        rowless=rowless,
        in_weight_space=dict(sorted(others.items())),
        penalties=[] if is_opaque else trace.penalties,
    )


def _servers(
    sites: Mapping[LayerKey, list[Site]], nodes: list[Node], exposed: set[Value]
) -> dict[int, set[LayerKey]]:
    reached = collections.defaultdict[Value, set[LayerKey]](set)
    for key, own in sites.items():
        for site in own:
            reached[site.output].add(key)
    servers = collections.defaultdict[int, set[LayerKey]](set)
    for node in nodes:
        keys = set[LayerKey]().union(*(reached[output] for output in node.results))
        for input in set(node.given(Role.OUTPUT)) - exposed:
            reached[input] |= keys
        for index in node.sources:
            servers[index] |= keys
    return dict(servers)


def _digest(*parts: object) -> int:
    """The same in every process, as `hash` is not."""
    return zlib.crc32(repr(parts).encode())
