"""The equations of a nonlinear mechanism, as every source provides them."""

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..arguments.values import MatrixLike, as_numbers, shaped
from ..errors import DescriptorError, counted
from ..linalg.matrices import Array, dense
from ..simulation.request import Limits
from .derivatives import Estimate, differentiate, differentiate_with


class Point(NamedTuple):
    """The values about which the equations are differentiated."""

    q: Array
    v: Array
    u: Array
    forces: Array  # λ, and then μ


class Motion(ABC):
    """A machine in motion, at the position q and the velocity v."""

    equations: "MachineEquations"
    q: Array
    v: Array
    expected_residual: float  # a larger one gets a warning, with the advice
    advice: str

    @abstractmethod
    def outputs(self, u: Array) -> Array:
        """Return y under the input u."""

    @abstractmethod
    def forces(self, u: Array) -> tuple[Array, float]:
        """Return λ and μ under the input u, and the relative error in the equations."""

    @abstractmethod
    def advance(self, u: Array, time: float) -> None:
        """Move on by one sample from `time`, with u held."""


class MachineEquations(ABC):
    """M(q) v' + J(q)ᵀλ + A(q)ᵀμ = f(q, v, u), with g(q) = 0, A(q) v = 0 and y = h(q, v, u, v').

    A velocity, a force and a step from one position to another have `coordinates` entries. A
    position q has more if it holds quaternions. All values are dense arrays that the caller may
    keep, and no argument is changed.
    """

    coordinates: int
    inputs: int
    has_exact_jacobian = False  # set by the sources that override `jacobian`
    reads_acceleration = False  # whether `output` depends on v'

    position_labels: list[str] | None = None  # if they differ from those of the velocities
    input_range: Limits | None = None  # the machine's own limits on its inputs

    @abstractmethod
    def mass(self, q: Array) -> Array:
        """Return M."""

    @abstractmethod
    def force(self, q: Array, v: Array, u: Array) -> Array:
        """Return f: all forces but those of the constraints."""

    def force_terms(self, point: Point) -> Array:
        """Return the size of any terms that the source knows to cancel inside f."""
        return np.zeros(self.coordinates)

    def output_terms(self, point: Point) -> Array | float:
        """Return the size of any terms that the source knows to cancel inside y."""
        return 0.0

    @abstractmethod
    def constraint(self, q: Array) -> Array:
        """Return g."""

    def jacobian(self, q: Array) -> Array:
        """Return J, the derivative of g along `moved`, if it is exact or g is empty."""
        return np.zeros((0, self.coordinates))

    def jacobian_near(self, q: Array) -> tuple[Callable[[Array], Array], Estimate]:
        """Return J as a function of the positions near q, and J at q with its errors."""
        if self.has_exact_jacobian or not len(self.constraint(q)):
            return self.jacobian, Estimate.rounded(self.jacobian(q))
        found = differentiate(lambda step: self.constraint(self.moved(q, step)), self.sizes(q))
        if found.kinks.any():
            row, column = np.argwhere(found.kinks)[0]
            raise DescriptorError(
                f"constraint has no derivative at q = {q}: its entry {row} has a kink, a jump or "
                f"the end of its domain along coordinate {column}."
            )

        def jacobian(q: Array) -> Array:
            return differentiate_with(lambda dq: self.constraint(self.moved(q, dq)), found.steps)

        # One step for all rows may do worse than each row's best.
        J, error = found.matrix
        return jacobian, Estimate(J, np.maximum(error, np.abs(jacobian(q) - J)))

    def velocity_constraint(self, q: Array) -> Array:
        """Return A."""
        return np.zeros((0, self.coordinates))

    @abstractmethod
    def output(self, q: Array, v: Array, u: Array, acceleration: Array) -> Array:
        """Return y."""

    def moved(self, q: Array, step: Array) -> Array:
        """Return the position that is reached from q in unit time at the velocity `step`."""
        return q + step

    def difference(self, q: Array, q0: Array) -> Array:
        """Return the step that leads from q0 to q."""
        return q - q0

    def sizes(self, q: Array) -> Array:
        """Return for each coordinate the size of the numbers that a step is added to."""
        return np.abs(q)

    def require_modelled(self, q: Array) -> None:  # noqa: B027
        """Refuse a position at which the source has effects that these equations leave out."""

    def require_unsaturated(self, point: Point) -> None:  # noqa: B027
        """Refuse a point at which the source would clip an input, a force or an output."""

    def own_motion(self, q: Array, v: Array, dt: float) -> Motion | None:
        """Start a run in the program that the equations are from, or return None if it has none."""
        return None

    def exact_derivatives(self, point: Point) -> Estimate | None:
        """Return the Jacobian of (Jᵀλ + Aᵀμ − f, A v, y) in (q, v, u), or None if it is unknown."""
        return None


class FunctionEquations(MachineEquations):
    """Equations from the user's functions. They get copies, and what they return is checked."""

    def __init__(
        self,
        mass: MatrixLike | Callable[..., MatrixLike],
        force: Callable[..., ArrayLike],
        constraint: Callable[..., ArrayLike] | None,
        velocity_constraint: Callable[..., MatrixLike] | None,
        output: Callable[..., ArrayLike] | None,
        sizes: tuple[int, int, int | None],
    ) -> None:
        """Keep the functions. `sizes` counts the coordinates, inputs and, if known, outputs."""
        self.coordinates, self.inputs, self._outputs = sizes
        _require_function(force, "force(q, v, u)")
        optional = {
            "mass(q)": mass if callable(mass) else None,
            "constraint(q)": constraint,
            "velocity_constraint(q)": velocity_constraint,
            "output(q, v)": output,
        }
        for call, function in optional.items():
            if function is not None:
                _require_function(function, call)
        square = (self.coordinates, self.coordinates)
        self._mass = mass if callable(mass) else shaped(_real(mass, "mass"), "mass", square)
        self._force, self._constraint = force, constraint
        self._velocity_constraint, self._output = velocity_constraint, output

    def mass(self, q: Array) -> Array:
        """Return M."""
        if not callable(self._mass):
            return self._mass.copy()
        square = (self.coordinates, self.coordinates)
        return shaped(checked_call(self._mass, "mass(q)", q), "mass(q)", square)

    def force(self, q: Array, v: Array, u: Array) -> Array:
        """Return f."""
        return _checked_vector(self._force, "force(q, v, u)", self.coordinates, q, v, u)

    def constraint(self, q: Array) -> Array:
        """Return g."""
        if self._constraint is None:
            return np.zeros(0)
        return _checked_vector(self._constraint, "constraint(q)", None, q)

    def velocity_constraint(self, q: Array) -> Array:
        """Return A."""
        if self._velocity_constraint is None:
            return super().velocity_constraint(q)
        name, shape = "velocity_constraint(q)", (None, self.coordinates)
        return shaped(checked_call(self._velocity_constraint, name, q), name, shape)

    def output(self, q: Array, v: Array, u: Array, acceleration: Array) -> Array:
        """Return y."""
        if self._output is None:
            return q.copy()
        return _checked_vector(self._output, "output(q, v)", self._outputs, q, v)


def _require_function(function: object, call: str) -> None:
    """Refuse what cannot be called as `call` shows."""
    expected = f"{call.partition('(')[0]} must be a function {call}"
    if not callable(function):
        raise DescriptorError(f"{expected}; got a {type(function).__name__}.")
    try:
        signature = inspect.signature(function, follow_wrapped=False)
    except (TypeError, ValueError):  # compiled functions may have none
        return
    try:
        signature.bind(*call.split(","))
    except TypeError:
        raise DescriptorError(f"{expected}; got one that takes {signature}.") from None


def checked_call(function: Callable[..., object], name: str, *arguments: Array) -> Array:
    """Return what a function gives for copies of the arguments, as finite real numbers."""
    value = function(*[argument.copy() for argument in arguments])
    if isinstance(value, list | tuple) and all(isinstance(item, float) for item in value):
        value = np.array(value)
    if type(value) is np.ndarray and value.dtype == float and np.isfinite(value).all():
        return value.copy()  # the usual case, which must be quick
    try:
        return _real(value, name)
    except DescriptorError as error:
        raise DescriptorError(f"{error} It was called at q = {arguments[0]}.") from None


def _real(value: object, name: str) -> Array:
    """Return a dense array of finite real numbers."""
    array = dense(as_numbers(value, name))
    if np.iscomplexobj(array):
        raise DescriptorError(f"{name} holds complex numbers; expected real ones.")
    return array


def _checked_vector(function: Callable, name: str, size: int | None, *arguments: Array) -> Array:
    """Return a function's number, row or column as a vector, of `size` entries if that is given."""
    array = checked_call(function, name, *arguments)
    if array.size not in (1, *array.shape) or size not in (None, array.size):
        expected = "a vector" if size is None else f"a vector of {counted(size, 'number')}"
        raise DescriptorError(f"{name} has shape {array.shape}; expected {expected}.")
    return array.ravel()
