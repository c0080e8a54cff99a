"""The Python state of a closure's modules, such as a metric's totals or a hidden state."""

import contextlib
import functools
import itertools
import operator
import types
from collections.abc import Iterable, Iterator
from typing import Any

from torch import Tensor, nn

from .._common import private
from .._particles.layout import Layout

_DEPTH, _BREADTH = 6, 64  # of the search from a closure to its modules
_TORCHS_OWN = frozenset(vars(nn.Module())) - {private.BUFFERS}
# Their attributes mirror state that lies elsewhere, or are set once only.
_LEFT_ALONE = (nn.parallel.DistributedDataParallel, nn.modules.lazy.LazyModuleMixin)


class Attributes:
    """What some modules' attributes, buffers, lists and dicts held at the start of a step."""

    def __init__(self) -> None:
        self._saved: list[tuple[Any, Any]] = []
        self._were_changed = False

    def follow(self, modules: Iterable[nn.Module]) -> None:
        self._saved += [(held, held.copy()) for module in modules for held in _containers(module)]

    @property
    def change(self) -> bool:
        """Whether any call has changed them."""
        return self._were_changed or not all(_same(*pair) for pair in self._saved)

    def restore(self) -> None:
        for held, old in self._saved:
            if not _same(held, old):
                self._were_changed = True
                if isinstance(held, list):
                    held[:] = old
                else:  # never emptied, since another thread may be reading it
                    held.update(old)
                    for name in held.keys() - old.keys():
                        del held[name]


def modules_of(closure: object, layout: Layout) -> Iterator[nn.Module]:
    """Those that `closure` refers to, except for models that only other optimizers train."""
    level, seen = [closure], {id(closure)}
    for _ in range(_DEPTH):
        found = {}
        for holder in level:
            if issubclass(type(holder), nn.Module):
                yield from _parts(holder, layout)
                continue
            with contextlib.suppress(Exception):  # a proxy may refuse to be looked into
                found.update({id(value): value for value in _referents(holder)})
        level = [value for key, value in found.items() if key not in seen]
        seen.update(found)


def _parts(model: Any, layout: Layout) -> list[nn.Module]:
    trained = [id(p) for p in model.parameters() if p.requires_grad]
    if trained and layout.index.keys().isdisjoint(trained):
        return []
    return [module for module in model.modules() if not isinstance(module, _LEFT_ALONE)]


def _referents(holder: Any) -> list[Any]:
    if isinstance(holder, types.FunctionType):
        cells = []
        for cell in holder.__closure__ or ():
            with contextlib.suppress(ValueError):  # it is empty
                cells.append(cell.cell_contents)
        named = [holder.__globals__.get(name) for name in _names(holder.__code__)]
        return [*cells, *named, *(holder.__defaults__ or ())]
    if isinstance(holder, types.MethodType):
        return [holder.__self__, holder.__func__]
    if isinstance(holder, functools.partial):
        return [holder.func, *holder.args, *holder.keywords.values()]
    if isinstance(holder, Tensor | type | types.ModuleType):
        return []
    if not isinstance(holder, list | tuple | dict):
        return list(getattr(holder, "__dict__", {}).values())
    held = holder.values() if isinstance(holder, dict) else holder
    if len(held) <= _BREADTH:
        return list(held)
    # A long one may be a data set, which would take too long to search.
    return [v for v in itertools.islice(held, _BREADTH**2) if issubclass(type(v), nn.Module)]


def _names(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names(constant)


def _containers(module: nn.Module) -> list[Any]:
    held = vars(module)
    return [held, *(v for k in held.keys() - _TORCHS_OWN if type(v := held[k]) in (list, dict))]


def _same(held: Any, old: Any) -> bool:
    if len(held) != len(old):
        return False
    if isinstance(held, dict):
        held, old = held.values(), old.values()
    return all(map(operator.is_, held, old))
