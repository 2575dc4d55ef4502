"""The ways to sample a mechanism."""

from typing import NamedTuple


class Scheme(NamedTuple):
    name: str
    velocity_weights: tuple[float, float, float] = (0.5, 0.0, -0.5)  # of x(n+2) … x(n) in h x'
    averages_stiffness: bool = False  # over three steps, which makes it stable for any dt
    holds_input: bool = False  # or else the inputs are samples of a smooth force
    is_exact: bool = False  # from the matrix exponential, and not from differences

    @property
    def mirrors_first_order(self) -> bool:
        """Whether an equation with damping but no mass gains a pole at or near -1."""
        return not self.holds_input and self.velocity_weights[1] == 0


SCHEMES = {
    scheme.name: scheme
    for scheme in (
        Scheme("central"),
        Scheme("forward", (1.0, -1.0, 0.0)),
        Scheme("backward", (0.0, 1.0, -1.0)),
        Scheme("newmark", averages_stiffness=True),
        Scheme("zoh", holds_input=True, is_exact=True),
        Scheme("trapezoidal", averages_stiffness=True, holds_input=True),
    )
}
