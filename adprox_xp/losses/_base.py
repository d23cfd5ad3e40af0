"""The base class of losses."""

from __future__ import annotations

from typing import Any

from .. import _trees
from .._backend import arrays
from .._backend.arrays import Array
from .._space import as_variable, first_array
from .._term import Term


class Loss(Term):
    """A smooth function f."""

    intercept = False  # whether the last row of x is one, which penalties then leave alone

    def __call__(self, x: Any) -> Array:
        """f(x), as a 0-d array on x's device."""
        return self._checked(x, True, False)[0]

    def grad(self, x: Any) -> Any:
        """∇f(x), in the shape, library, device and dtype of x."""
        return self._checked(x, False, True)[1]

    def value_and_grad(self, x: Any) -> tuple[Array, Any]:
        """f(x) and ∇f(x), sharing their work."""
        return self._checked(x, True, True)

    def _checked(self, x: Any, value: bool, grad: bool) -> tuple[Array, Any]:
        x = as_variable("x", x, self._data())
        with arrays.on_device(first_array(x)), arrays.quiet():
            return self._bound(x)._evaluate(x, value, grad)

    def _bound(self, x: Any) -> Any:
        if _trees.is_tree(x) and not self._takes_trees:
            raise TypeError(
                f"{type(self).__name__} takes one array, but x0 is {_trees.outline(x)}; pass an "
                "array, or write f as a function of the parts."
            )
        return super()._bound(x)

    def _evaluate(self, x: Array, value: bool, grad: bool) -> tuple[Any, Any]:
        """The value and the gradient, as a new array. One that is not asked for may be None."""
        raise NotImplementedError

    def _data(self) -> Array | None:
        """An array of the loss's own, whose library and precision a list or integer x adopts."""
        return None
