"""What the questions need to know of a model."""

from dataclasses import dataclass, field


@dataclass(frozen=True, kw_only=True)
class Model:
    """A subclass also has `dt`, and these methods:

    system()       the model built with the package, afresh
    reference()    the same as a `Reference`
    jiggled(rng)   the same with its data moved by rounding
    """

    label: str
    # Answers known from symmetry or a closed form: "gain", "order", or the name of a verdict.
    facts: dict = field(default_factory=dict)
    # The loop gain that LQR's weights aim at, squared.
    weight: float = 1.0

    # An interconnection's unknowns and its count of delays are the package's own business.
    wired = False
    # The size of each unknown in units that make them comparable.
    units = None

    def zeros(self):
        """As z - 1, or None if there is no independent answer."""
        return None

    def weighted(self):
        """The rows of unknowns that LQR weighs, or None if no design is asked for."""
        return None

    def rival(self):
        """The same matrices in python-control, or None if it has no form for them."""
        return None
