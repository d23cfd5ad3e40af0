"""The equations' derivative in x and u.

With J and Jₕ the derivatives of the two proxes, and H that of the gradient, it is the matrix

    M = ⎡ I − J + JH      JKᵀ ⎤
        ⎣ (I − Jₕ)K      −Jₕ  ⎦

If the data move prox_g(v) by b₁ and prox_h(w) − Kx by b₂, then the solution moves by M⁻¹b.
"""

from __future__ import annotations

from typing import Any

from .._backend import rows
from .._backend.arrays import Array
from .._backend.libraries import derivatives
from ..prox._bends import Bend
from .equations import Equations, Map, Scaled


class Linear:
    """At x, with the proxes taken at v and w. `scaled`, if it is at hand, has formulas."""

    def __init__(
        self, equations: Equations, scaled: Scaled | None, x: Array, v: Array, w: Array
    ) -> None:
        self.equations, self.scaled, self.x, self.v = equations, scaled, x, v
        self.size, self.has_h = x.shape[-1], w.shape[-1] > 0
        self.like = rows.joined(x, w)
        self.hessian = self._hessian() or self._by_autodiff("gradient", x)
        self.bend = self._bend()
        self.free = self._free() or self._by_autodiff("prox_g", v)
        self.free_h = self._free_h(w) or self._by_autodiff("prox_h", w)

    def _by_autodiff(self, name: str, at: Array) -> Map:
        """All three derivatives are symmetric. `follows` has vouched for one that is not found."""
        return derivatives.transposed_jacobian(getattr(self.equations, name), at) or (
            lambda d: 0 * d
        )

    def _hessian(self) -> Map | None:
        if (scaled := self.scaled) is None:
            return None
        space = scaled.problem.space
        formula = scaled.problem.f._hessian_at(space.unpack(self.x))
        return formula and (lambda d: scaled.in_units(space.pack(formula(space.unpack(d))), d))

    def _bend(self) -> Bend | None:
        """I − J, if g has a formula for it. That of a nonconvex g covers its convex part alone."""
        scaled = self.scaled
        if scaled is None or scaled.g is None or not scaled.g.penalty.convex:
            return None
        return scaled.g.known_bend(self.v, scaled.units.step)

    def _free(self) -> Map | None:
        """J, where a formula gives it."""
        if (scaled := self.scaled) is None:
            return None
        if scaled.g is None:
            return lambda d: d
        held = self.bend and scaled.g.on_vectors(self.bend)
        return held and (lambda d: d - held(d))

    def _free_h(self, w: Array) -> Map | None:
        """Jₕ, likewise."""
        if not self.has_h:
            return lambda d: d
        if (scaled := self.scaled) is None:
            return None
        helds: list[Any] = [t.known_held(c * part, step) for t, part, c, step in scaled.parts(w)]

        def free(d: Array) -> Array:
            pairs = zip(helds, scaled.parts(d), strict=True)
            return d - scaled.xp.concat([held(part[1]) for held, part in pairs])

        return None if None in helds else free

    def split(self, z: Array) -> tuple[Array, Array]:
        return z[..., : self.size], z[..., self.size :]

    def product(self, z: Array) -> Array:
        (dx, du), K = self.split(z), self.equations
        if not self.has_h:
            return dx + self.free(self.hessian(dx) - dx)
        image = K.apply(dx)
        first = dx + self.free(self.hessian(dx) + K.adjoint(du) - dx)
        return rows.joined(first, image - self.free_h(image + du))

    def transposed(self, c: Array) -> Array:
        (a, e), K = self.split(c), self.equations
        first = a - (free := self.free(a)) + self.hessian(free)
        if not self.has_h:
            return first
        free_h = self.free_h(e)
        return rows.joined(first + K.adjoint(e - free_h), K.apply(free) - free_h)

    # With dx = b₁ + Jp and du = (I − Jₕ)q − b₂, the system in (p, q) is symmetric.

    def lifted(self, z: Array) -> tuple[Array, Array]:
        """Jp and (I − Jₕ)q."""
        p, q = self.split(z)
        return self.free(p), q - self.free_h(q)

    def symmetric(self, z: Array, hessian: Map) -> Array:
        """`hessian` need be H only between the entries that g leaves free."""
        (p, q), K = self.split(z), self.equations
        if not self.has_h:
            return self.free(p - (dx := self.free(p)) + hessian(dx))
        dx, du = self.lifted(z)
        inner = rows.joined(p - dx + hessian(dx) + K.adjoint(du), K.apply(dx) - (q - du))
        return rows.joined(*self.lifted(inner))

    def _exchanged(self, a: Array, e: Array) -> Array:
        """The part of the change of variables that is its own transpose, but for K's sign."""
        K = self.equations
        first = a - self.hessian(a)
        return rows.joined(first + K.adjoint(e), e - K.apply(a)) if self.has_h else first

    def through(self, solve: Map) -> tuple[Map, Map]:
        """M⁻¹ and its transpose, from a solver of the symmetric system."""

        def inverse(b: Array) -> Array:
            first, second = self.split(b)
            side = rows.joined(*self.lifted(self._exchanged(first, second)))
            dx, du = self.lifted(solve(side))
            return rows.joined(first + dx, du - second)

        def transposed(c: Array) -> Array:
            (a, e), (dx, du) = self.split(c), self.lifted(solve(rows.joined(*self.lifted(c))))
            first, second = self.split(self._exchanged(dx, -du))
            return rows.joined(a + first, -second - e)

        return inverse, transposed
