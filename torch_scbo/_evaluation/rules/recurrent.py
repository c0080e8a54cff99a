"""RNN, GRU and LSTM layers, unrolled: their fused kernels take one set of weights."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .dense import dropout, linear

State = tuple[Tensor, ...]  # the hidden state first
Cell = Callable[[Tensor, Tensor, State], State]  # of the input's and the hidden state's products


def tanh_cell(from_input: Tensor, from_hidden: Tensor, state: State) -> State:
    return ((from_input + from_hidden).tanh(),)


def relu_cell(from_input: Tensor, from_hidden: Tensor, state: State) -> State:
    # Not `relu`: a smoothing block does not reach into the fused kernel either.
    return (torch.threshold(from_input + from_hidden, 0, 0),)


def gru_cell(from_input: Tensor, from_hidden: Tensor, state: State) -> State:
    (x_reset, x_keep, x_new), (h_reset, h_keep, h_new) = (
        gates.chunk(3, -1) for gates in (from_input, from_hidden)
    )
    new = (x_new + (x_reset + h_reset).sigmoid() * h_new).tanh()
    return (new + (x_keep + h_keep).sigmoid() * (state[0] - new),)


def lstm_cell(from_input: Tensor, from_hidden: Tensor, state: State) -> State:
    write, forget, new, read = (from_input + from_hidden).chunk(4, -1)
    memory = forget.sigmoid() * state[1] + write.sigmoid() * new.tanh()
    return read.sigmoid() * memory.tanh(), memory


def layers(cell: Cell, input: Tensor, first: Any, params: Any, *options: Any) -> Any:
    if not isinstance(options[0], bool):  # the signature for packed sequences
        return NotImplemented
    has_bias, depth, rate, training, bidirectional, batch_first = options
    first = (first,) if isinstance(first, Tensor) else first
    directions = 2 if bidirectional else 1
    each = len(params) // (depth * directions)
    sequence = input.transpose(0, 1) if batch_first else input
    finals = []
    for layer in range(depth):
        if layer:
            sequence = dropout(sequence, rate, training)
        outputs = []
        for direction in range(directions):
            index = layer * directions + direction
            weights = params[index * each : (index + 1) * each]
            state = tuple(part[index] for part in first)
            output, state = _sweep(cell, sequence, state, weights, has_bias, direction == 1)
            outputs.append(output)
            finals.append(state)
        sequence = torch.cat(outputs, -1) if bidirectional else outputs[0]
    output = sequence.transpose(0, 1) if batch_first else sequence
    return output, *(torch.stack(parts) for parts in zip(*finals, strict=True))


def _sweep(
    cell: Cell,
    sequence: Tensor,
    state: State,
    weights: Sequence[Tensor],
    has_bias: bool,
    backwards: bool,
) -> tuple[Tensor, State]:
    input_bias, hidden_bias = weights[2:4] if has_bias else (None, None)
    projection = weights[-1] if len(weights) % 2 else None
    order = slice(None, None, -1 if backwards else 1)
    outputs = []
    for from_input in linear(sequence, weights[0], input_bias).unbind()[order]:
        state = cell(from_input, linear(state[0], weights[1], hidden_bias), state)
        if projection is not None:
            state = (linear(state[0], projection), *state[1:])
        outputs.append(state[0].T)
    return torch.stack(outputs[order], 1).permute(1, 2, 0), state  # samples stay last in memory
