"""RNN, GRU and LSTM layers, unrolled: their fused kernels take one set of weights.

Below `layers`, tensors are plain and shaped (particle, feature, sample). Weights that the
particles share have no first axis.
"""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..batching import any_batched, is_batched, unwrap, wrap
from .dense import dropout

State = tuple[Tensor, ...]  # the hidden state first
Cell = Callable[[Tensor, State], State]  # from the gates' inputs and the old state

# cuDNN says this of the copies of weights that we hand it, which no user can flatten.
warnings.filterwarnings("ignore", "RNN module weights are not part of", module=r"torch_scbo\.")


def tanh_cell(gates: Tensor, state: State) -> State:
    return (gates.tanh_(),)


def relu_cell(gates: Tensor, state: State) -> State:
    # Not `relu`: a smoothing block does not reach into the fused kernel either.
    return (torch.threshold(gates, 0, 0),)


def gru_cell(gates: Tensor, state: State) -> State:
    reset, keep, from_input, from_hidden = gates.chunk(4, 1)
    new = from_input.addcmul(reset.sigmoid_(), from_hidden).tanh_()
    return (new.addcmul(keep.sigmoid_(), state[0] - new),)


def lstm_cell(gates: Tensor, state: State) -> State:
    write, forget, new, read = gates.chunk(4, 1)
    memory = (forget.sigmoid_() * state[1]).addcmul_(write.sigmoid_(), new.tanh())
    return memory.tanh().mul_(read.sigmoid_()), memory


def layers(cell: Cell, input: Tensor, first: Any, params: Any, *options: Any) -> Any:
    if not isinstance(options[0], bool):  # the signature for packed sequences
        return NotImplemented
    has_bias, depth, rate, training, bidirectional, batch_first = options
    first = (first,) if isinstance(first, Tensor) else first
    batched = [t for t in (input, *first, *params) if is_batched(t)]
    if not batched:
        return NotImplemented

    def plain(t: Tensor) -> Tensor:
        return unwrap(t) if is_batched(t) else t.expand(len(unwrap(batched[0])), *t.shape)

    directions = 2 if bidirectional else 1
    each = len(params) // (depth * directions)
    sequence = input.transpose(0, 1) if batch_first else input
    finals = []
    for layer in range(depth):
        inputs = plain(_by_feature(dropout(sequence, rate, training and layer > 0))).unbind(1)
        outputs = []
        for index in range(layer * directions, (layer + 1) * directions):
            weights = params[index * each : (index + 1) * each]
            weights = [plain(w) for w in weights] if any_batched(weights) else weights
            state = tuple(plain(part[index]).mT for part in first)
            order = slice(None, None, -1 if index % directions else 1)
            hidden, state = _sweep(cell, inputs[order], state, weights, has_bias)
            outputs.append(wrap(torch.stack(hidden[order], 2).permute(0, 2, 3, 1)))
            finals.append(state)
        sequence = torch.cat(outputs, -1) if bidirectional else outputs[0]
    output = sequence.transpose(0, 1) if batch_first else sequence
    return output, *(wrap(torch.stack(parts, 1).mT) for parts in zip(*finals, strict=True))


def one_step(cell: Cell, input: Tensor, state: Any, *params: Tensor | None) -> Any:
    """A cell module, as a layer on a sequence of length 1."""
    first = [part[None] for part in ([state] if isinstance(state, Tensor) else state)]
    weights = [p for p in params if p is not None]
    result = layers(
        cell, input[None], first, weights, len(weights) > 2, 1, 0.0, False, False, False
    )
    if result is NotImplemented:
        return result
    return result[1][0] if isinstance(state, Tensor) else (result[1][0], result[2][0])


def one_by_one(
    fused: Callable[..., Any], input: Tensor, first: Any, params: Any, *options: Any
) -> Any:
    """With the masks of `layers`, for one model under autograd, which its writes would break."""
    has_bias, depth, rate, training, bidirectional, batch_first = options
    sequence, finals = input.transpose(0, 1) if batch_first else input, []
    each, of_one = len(params) // depth, (has_bias, 1, 0.0, training, bidirectional, False)
    is_tensor = isinstance(first, Tensor)
    states = first.chunk(depth) if is_tensor else zip(*(p.chunk(depth) for p in first), strict=True)
    for layer, state in enumerate(states):
        weights = params[layer * each : (layer + 1) * each]
        sequence, *final = fused(dropout(sequence, rate, layer > 0), state, weights, *of_one)
        finals.append(final)
    output = sequence.transpose(0, 1) if batch_first else sequence
    return output, *(torch.cat(parts) for parts in zip(*finals, strict=True))


def _by_feature(sequence: Tensor) -> Tensor:
    """A shared sequence is copied for every particle, which is quicker along whole rows."""
    return sequence.mT if is_batched(sequence) else sequence.mT.contiguous()


def _sweep(
    cell: Cell, inputs: Sequence[Tensor], state: State, weights: Sequence[Tensor], has_bias: bool
) -> tuple[list[Tensor], State]:
    """One product a time step: all weights and biases side by side, times (input, state, 1)."""
    blocks = [*weights[:2], *(bias.unsqueeze(-1) for bias in weights[2:4] if has_bias)]
    if cell is gru_cell:  # its third gate needs the input's and the state's parts apart
        for i, block in enumerate(blocks):
            reset, keep, new = block.chunk(3, -2)
            apart = (torch.zeros_like(new), new) if i % 2 else (new, torch.zeros_like(new))
            blocks[i] = torch.cat([reset, keep, *apart], -2)
    matrix = torch.cat(blocks, -1)
    column = matrix.new_ones((len(inputs[0]), matrix.size(-1), inputs[0].size(2)))
    sizes = [inputs[0].size(1), state[0].size(1), len(blocks) - 2]
    for_input, for_state, _ = column.split_with_sizes(sizes, 1)
    hidden = []
    for x in inputs:
        for_input.copy_(x)
        for_state.copy_(state[0])
        state = cell(matrix @ column, state)
        if len(weights) % 2:  # an LSTM's projection
            state = (weights[-1] @ state[0], *state[1:])
        hidden.append(state[0])
    return hidden, state
