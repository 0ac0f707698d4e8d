"""Automatic derivatives of a mean written as a plain, elementwise NumPy function.

The function is run on stand-ins for its parameters that record each operation, and the chain rule
is then applied backwards along the record. That costs little more than the function itself.
A function that uses anything without a rule here is differenced instead.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin
from scipy.special import expit

from fdalab.core.arrays import Array


def _power(base: Any, exponent: Any) -> Any:
    """``np.power`` takes dozens of times longer than multiplication, even for a cube."""
    if isinstance(exponent, int | float) and exponent in (2, 3, 4):
        return base * (base if exponent == 2 else _power(base, exponent - 1))
    return np.power(base, exponent)


# For each input of an operation: (derivative so far d, result y, *inputs) -> that input's share.
_RULES: dict[Any, tuple[Callable[..., Any], ...]] = {
    np.add: (lambda d, y, a, b: d, lambda d, y, a, b: d),
    np.subtract: (lambda d, y, a, b: d, lambda d, y, a, b: -d),
    np.multiply: (lambda d, y, a, b: d * b, lambda d, y, a, b: d * a),
    np.divide: (lambda d, y, a, b: d / b, lambda d, y, a, b: -d * y / b),
    np.power: (
        lambda d, y, a, b: d * b * _power(a, b - (b != 0)),
        lambda d, y, a, b: d * y * np.log(np.where(a == 0, 1.0, a)),
    ),
    np.negative: (lambda d, y, a: -d,),
    np.square: (lambda d, y, a: 2 * d * a,),
    np.sqrt: (lambda d, y, a: d / (2 * y),),
    np.exp: (lambda d, y, a: d * y,),
    np.expm1: (lambda d, y, a: d * (y + 1),),
    np.log: (lambda d, y, a: d / a,),
    np.log1p: (lambda d, y, a: d / (1 + a),),
    np.sin: (lambda d, y, a: d * np.cos(a),),
    np.cos: (lambda d, y, a: -d * np.sin(a),),
    np.tanh: (lambda d, y, a: d * (1 - y * y),),
    expit: (lambda d, y, a: d * y * (1 - y),),
}


class _Traced(NDArrayOperatorsMixin):
    """A value that notes on ``tape`` how it was made: (rules, inputs' places, result, *inputs)."""

    def __init__(self, value: Array, tape: list[Any], entry: Any = None) -> None:
        self.value, self.tape, self.place = value, tape, len(tape)
        tape.append(entry)

    def __array_ufunc__(self, operation: Any, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or options or operation not in _RULES:
            return NotImplemented
        values = [x.value if isinstance(x, _Traced) else x for x in inputs]
        places = [x.place if isinstance(x, _Traced) else None for x in inputs]
        result = (_power if operation is np.power else operation)(*values)
        return _Traced(result, self.tape, (_RULES[operation], places, result, *values))

    def __array__(self, *_: Any, **__: Any) -> Array:
        raise TypeError("a traced value cannot become an array")


@dataclass(frozen=True)
class Mean:
    """``function(parameters, covariates)``, where all the arrays broadcast against each other."""

    function: Callable[[Sequence[Any], Sequence[Array]], Array]
    scale: Array  # (parameter,) a change that matters, which sets the width of differences
    traceable: bool = True

    def checked(self, parameters: Sequence[Array], covariates: Sequence[Array]) -> "Mean":
        """This mean, set to use differences if it cannot be traced at the given point."""
        try:
            self._traced(parameters, covariates)
        except (TypeError, AttributeError, ValueError):
            return replace(self, traceable=False)
        return self

    def value(self, parameters: Sequence[Array], covariates: Sequence[Array] | Array) -> Array:
        """The mean alone. Tracing is still worth it, for the faster powers."""
        if not self.traceable:
            return self.function(parameters, list(covariates))
        tape: list[Any] = []
        result: Any = self.function([_Traced(x, tape) for x in parameters], list(covariates))
        return result.value

    def with_slopes(
        self, parameters: Sequence[Array] | Array, covariates: Sequence[Array] | Array
    ) -> tuple[Array, list[Array]]:
        """The mean, and its derivative in each parameter, all of one shape."""
        method = self._traced if self.traceable else self._differenced
        value, slopes = method(list(parameters), list(covariates))
        shape = np.broadcast(value, *parameters, *covariates).shape
        value, *slopes = (
            a if np.shape(a) == shape else np.broadcast_to(a, shape) for a in (value, *slopes)
        )
        return value, slopes

    def _traced(
        self, parameters: Sequence[Array], covariates: Sequence[Array]
    ) -> tuple[Array, list[Any]]:
        tape: list[Any] = []
        result: Any = self.function([_Traced(value, tape) for value in parameters], covariates)
        shares = {result.place: 1.0}
        while len(tape) > len(parameters):
            rules, places, *values = tape.pop()
            if (so_far := shares.pop(len(tape), None)) is None:
                continue
            for rule, place in zip(rules, places, strict=True):
                if place is not None:
                    share = rule(so_far, *values)
                    shares[place] = shares[place] + share if place in shares else share
        return result.value, [shares.get(k, 0.0) for k in range(len(parameters))]

    def _differenced(
        self, parameters: Sequence[Array], covariates: Sequence[Array]
    ) -> tuple[Array, list[Any]]:
        def moved(k: int, by: float) -> Array:
            return self.function([v + by * (j == k) for j, v in enumerate(parameters)], covariates)

        slopes = [(moved(k, h) - moved(k, -h)) / (2 * h) for k, h in enumerate(1e-5 * self.scale)]
        return moved(0, 0.0), slopes
