"""The equations in SymPy's methods of mechanics, as NumPy functions with exact derivatives.

SymPy is optional, so this module is imported only by `from_sympy`.
"""

import copy
from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import sympy
from sympy.core.function import AppliedUndef
from sympy.physics import mechanics

from ..arguments.labelled import Names
from ..errors import DescriptorError, listing
from ..linalg.matrices import Array, probe
from ..linalg.thresholds import DEFAULT_TOL, EPSILON, ROUNDING
from ..machines.derivatives import Estimate
from ..machines.equations import FunctionEquations, Point, checked_call

# SymPy gives these a derivative even at their kinks. Differences tell whether there is one.
_NOT_SMOOTH = (
    *(sympy.Abs, sympy.sign, sympy.Heaviside, sympy.Piecewise, sympy.Max, sympy.Min),
    *(sympy.floor, sympy.ceiling, sympy.Mod),
)


def sympy_equations(
    method: object, inputs: Any, parameters: Any, outputs: Any
) -> tuple["SymbolicEquations", Names]:
    """Check the arguments of `from_sympy`, and return the equations and their labels."""
    motion = _symbolic_motion(method)
    inputs = _listed(inputs)
    if not isinstance(parameters, Mapping | None):
        raise DescriptorError(
            f"parameters must map symbols to numbers; got a {type(parameters).__name__}."
        )
    values = {symbol: _number(symbol, value) for symbol, value in (parameters or {}).items()}
    taken = {*motion.q, *motion.speeds, motion.time}
    for name, symbols in (("inputs", inputs), ("parameters", values)):
        for symbol in symbols:
            if not isinstance(symbol, sympy.Symbol | AppliedUndef):
                raise DescriptorError(f"{name} must hold SymPy symbols; got {symbol!r}.")
            if symbol in taken:
                raise DescriptorError(
                    f"{name} has {symbol}, which is already a coordinate, a speed, an input or "
                    "the time."
                )
            taken.add(symbol)
    sensors = _labelled_outputs(list(motion.q) if outputs is None else outputs)
    equations = SymbolicEquations(motion, inputs, values, list(sensors.values()))
    states, input_labels = ([symbol.name for symbol in X] for X in (motion.q, inputs))
    return equations, Names(states=states, inputs=input_labels, outputs=list(sensors))


def _listed(value: Any) -> list[Any]:
    """Return a list, a matrix or one expression as a list."""
    return list(value) if np.iterable(value) and not isinstance(value, str) else [value]


def _number(symbol: object, value: Any) -> float:
    """Return the value of a parameter."""
    with suppress(TypeError):
        if not isinstance(value, str) and not np.iscomplexobj(value) and np.isfinite(float(value)):
            return float(value)
    raise DescriptorError(f"parameters gives {symbol} the value {value!r}; expected a real number.")


def _labelled_outputs(outputs: Any) -> dict[str, sympy.Expr]:
    """Return the outputs by label. In a list, a lone symbol is labelled by its name."""
    if not isinstance(outputs, Mapping):
        listed = _listed(outputs)
        outputs = {
            X.name if isinstance(X, AppliedUndef) and X not in listed[:row] else f"y[{row}]": X
            for row, X in enumerate(listed)
        }
    for label, expression in outputs.items():
        if not isinstance(expression, sympy.Expr) or expression.is_Matrix:
            raise DescriptorError(
                f"outputs must hold scalar SymPy expressions; {label} is {expression!r}."
            )
    return dict(outputs)


# From LagrangesMethod, KanesMethod or System to equations in the coordinates and their rates


class SymbolicMotion(NamedTuple):
    """mass q'' + Jᵀλ + Aᵀμ = force, with constraint = 0 and velocity_constraint = A q' = 0."""

    time: sympy.Symbol
    q: sympy.Matrix
    mass: sympy.Matrix
    force: sympy.Matrix
    constraint: sympy.Matrix
    velocity_constraint: sympy.Matrix  # it may include the rates of `constraint`
    speeds: dict[Any, sympy.Expr]  # Kane's generalized speeds, in terms of q and q'


def _symbolic_motion(method: Any) -> SymbolicMotion:
    """Return the equations. If they have not been formed yet, that is done on a copy."""
    if isinstance(method, mechanics.System):
        if method.eom_method is None:
            method = copy.copy(method)
            method.form_eoms()
        method = method.eom_method
    if isinstance(method, mechanics.LagrangesMethod):
        return _lagrange(copy.copy(method))
    if isinstance(method, mechanics.KanesMethod):
        return _kane(copy.copy(method))
    raise DescriptorError(
        "method must be a LagrangesMethod, a KanesMethod or a System of "
        f"sympy.physics.mechanics; got a {type(method).__name__}."
    )


def _column(entries: Any) -> sympy.Matrix:
    """Return a column, even of no entries."""
    return sympy.Matrix(len(entries), 1, list(entries))


def _lagrange(method: mechanics.LagrangesMethod) -> SymbolicMotion:
    """Return the equations of Lagrange's method."""
    if method.eom is None:
        method.form_lagranges_equations()
    q, rates = method.q, list(method.coneqs)
    constraint = _holonomic_constraints(method)
    mass = method.mass_matrix[:, : len(q)]  # the other columns belong to the multipliers
    rolling = _column(rates[len(constraint) :])
    return SymbolicMotion(q[0].args[0], q, mass, method.forcing, constraint, rolling, {})


def _holonomic_constraints(method: mechanics.LagrangesMethod) -> sympy.Matrix:
    """Return `hol_coneqs`, which only a Linearizer shows.

    To make one takes a list of as many dependent coordinates, but it does not matter which.
    """
    q, v, count = list(method.q), list(method.u), len(method.coneqs)
    if count == 0:
        return _column([])
    for holonomic in range(count + 1):
        try:
            return _column(method.to_linearizer(q, v, q[:1] * holonomic, v[:1] * count).f_c)
        except ValueError as error:
            if "Must supply" not in str(error):
                raise _prescribed_motion(error) from error
    raise DescriptorError("SymPy does not give the holonomic constraints of this method.")


def _prescribed_motion(error: ValueError) -> DescriptorError:
    """Word SymPy's refusal of functions of time that are not plain forces."""
    return DescriptorError(
        "The equations have a function of time that is not a force, such as a prescribed motion. "
        f"Make it a coordinate. SymPy says: {' '.join(str(error).split())}"
    )


def _kane(method: mechanics.KanesMethod) -> SymbolicMotion:
    """Return the equations of Kane's method, for all speeds, and with q' in place of them."""
    q, u = method.q, method.u
    if len(q) != len(u) or not _has_kinematics(method):
        raise DescriptorError(
            f"The KanesMethod has {len(q)} coordinates and {len(u)} speeds; expected as many of "
            "each, with kd_eqs that relate them."
        )
    time = q[0].args[0]
    try:
        method.mass_matrix  # noqa: B018
    except ValueError:
        if not method.bodies:
            raise DescriptorError(
                "The KanesMethod has no equations yet. Call kanes_equations(bodies, loads) first."
            ) from None
        method.kanes_equations()
    try:
        parts = method.to_linearizer()  # nothing else shows the constraints
    except ValueError as error:
        raise _prescribed_motion(error) from error
    method.explicit_kinematics = False  # as the user wrote them, without SymPy's pivots
    kinematics = method.mass_matrix_kin * q.diff(time) - method.forcing_kin
    mass, force = method.mass_matrix, method.forcing
    if len(parts.u_d):
        mass, force = _without_reduction(method, kinematics)

    # With u = W q' + w, the equations are multiplied by Wᵀ, so that the mass stays symmetric.
    left, right = sympy.linear_eq_to_matrix(kinematics, list(u))
    solved = left.LUsolve(right) if left.is_diagonal() else left.cramer_solve(right)
    speeds = dict(zip(u, solved, strict=True))
    W = solved.jacobian(q.diff(time))
    turning = solved.diff(time).xreplace(dict.fromkeys(q.diff(time, 2), sympy.S.Zero))
    force = W.T * (force.xreplace(speeds) - mass * turning)
    rolling = _column(parts.f_v).xreplace(speeds)
    return SymbolicMotion(time, q, W.T * mass * W, force, _column(parts.f_c), rolling, speeds)


def _has_kinematics(method: mechanics.KanesMethod) -> bool:
    """Tell whether the method was given kinematic differential equations."""
    try:
        return len(method.kindiffdict()) == len(method.q)
    except (AttributeError, ValueError):
        return False


def _without_reduction(
    method: mechanics.KanesMethod, kinematics: sympy.Matrix
) -> tuple[sympy.Matrix, sympy.Matrix]:
    """Return the mass matrix and the force of the same bodies with every speed independent.

    SymPy eliminates the dependent speeds. That loses the constraint forces, and divides by zero
    at each pose where they are a bad choice.
    """
    # The method keeps its inertial frame, but under no public name.
    (frame,) = (X for X in vars(method).values() if isinstance(X, mechanics.ReferenceFrame))
    whole = mechanics.KanesMethod(
        frame, list(method.q), list(method.u), list(kinematics), kd_eqs_solver="CRAMER"
    )
    whole.kanes_equations(method.bodies, method.loads)
    # What SymPy's own equations lack is an auxiliary speed, or a force that does no work.
    known = mechanics.find_dynamicsymbols(method.forcing.row_join(method.mass_matrix))
    known |= {*method.q, *method.u}
    found = mechanics.find_dynamicsymbols(whole.forcing.row_join(whole.mass_matrix))
    zeros = dict.fromkeys(found - known, sympy.S.Zero)
    return whole.mass_matrix.xreplace(zeros), whole.forcing.xreplace(zeros)


# From those equations to numbers


class SymbolicEquations(FunctionEquations):
    """Equations whose functions are compiled from SymPy's expressions."""

    has_exact_jacobian = True

    def __init__(
        self,
        motion: SymbolicMotion,
        inputs: list[Any],
        parameters: dict[Any, float],
        outputs: list[sympy.Expr],
    ) -> None:
        """Put real symbols in place of the functions of time, and compile the expressions."""
        rates = motion.q.diff(motion.time)
        groups = (motion.q, rates, inputs, parameters)
        self._names = {X: sympy.Dummy(real=True) for group in groups for X in group}
        q, v, u, self._parameters = ([self._names[X] for X in group] for group in groups)
        self._values = np.array(list(parameters.values()))
        self._variables, self._time = (q, v, u), motion.time

        mass = self._plain(motion.mass, "The mass matrix", q)
        force = self._plain(motion.force, "The force", q + v + u)
        g = self._plain(motion.constraint, "A constraint", q)
        rolling = self._plain(motion.velocity_constraint, "A velocity constraint", q + v)
        sensed = _column(outputs).xreplace(motion.speeds)
        y = self._plain(sensed, "An output", q + v + u)
        J, A = _jacobian(g, q), _jacobian(rolling, v)
        at_rest = rolling.xreplace(dict.fromkeys(v, sympy.S.Zero))
        at_rest = at_rest.xreplace(dict(zip(self._parameters, self._values, strict=True)))
        if A.has(*v) or any(sympy.simplify(entry) != 0 for entry in at_rest):
            raise DescriptorError(
                "A velocity constraint is not of the form A(q) q' = 0: it has a term without a "
                "velocity, or is not linear in them."
            )
        self._jacobian = self._compiled(J, q)
        A = A.extract(self._nonholonomic_rows(self._compiled(A, q)), list(range(len(q))))
        self._sensors = self._compiled(y, q, v, u)
        self._expressions = (J.col_join(A), force, A * sympy.Matrix(v), y)
        super().__init__(
            self._compiled(mass, q),
            self._compiled(force, q, v, u),
            self._compiled(g, q) if len(g) else None,
            self._compiled(A, q) if len(A) else None,
            None,
            (len(q), len(u), len(y)),
        )

    def _plain(self, matrix: sympy.Matrix, subject: str, allowed: list[Any]) -> sympy.Matrix:
        """Return a matrix in our own symbols. It may hold only the `allowed` and the parameters."""
        time = self._time
        for function in matrix.atoms(AppliedUndef) - set(self._names):
            if function.args != (time,):
                raise DescriptorError(
                    f"{subject} depends on the undefined function {function}. Put an expression "
                    "in its place."
                )
        for rate in matrix.atoms(sympy.Derivative) - set(self._names):
            if rate.expr in self._names or isinstance(rate.expr, AppliedUndef):
                raise DescriptorError(
                    f"{subject} depends on {rate}. The only derivatives that it may hold are the "
                    "coordinates' first."
                )
        matrix = matrix.xreplace(self._names)
        # SymPy leaves the derivative of Abs or sign undone until it knows that q is real.
        matrix = matrix.xreplace({X: X.doit() for X in matrix.atoms(sympy.Derivative)})
        if matrix.has(sympy.DiracDelta):
            raise DescriptorError(
                f"{subject} holds a DiracDelta, which is the derivative of Heaviside or sign. "
                "Write that term with Piecewise."
            )
        # NumPy's functions refuse integers of more than 64 bits.
        huge = [X for X in matrix.atoms(sympy.Integer) if abs(X) >= 2**63]
        matrix = matrix.xreplace({X: sympy.Float(X, 17) for X in huge})
        unknown = matrix.atoms(AppliedUndef) | (matrix.free_symbols - {time, *self._names.values()})
        if twins := {*map(str, unknown)} & {*map(str, self._names)}:
            raise DescriptorError(
                f"{subject} depends on {listing(sorted(twins))}, but the symbols of that name in "
                "parameters or inputs have other assumptions, such as positive=True, so SymPy "
                "tells them apart. Pass the symbols that the equations were written with."
            )
        if unknown:
            raise DescriptorError(
                f"{subject} depends on {listing(sorted(map(str, unknown)))}, which has no value. "
                "Give it one in parameters, or list it in inputs."
            )
        if time in matrix.free_symbols:
            raise DescriptorError(
                f"{subject} depends on the time {time} explicitly. Make that term an input."
            )
        if misplaced := matrix.free_symbols - {*allowed, *self._parameters}:
            names = [symbol for symbol, own in self._names.items() if own in misplaced]
            raise DescriptorError(
                f"{subject} depends on {listing(names)}; expected only coordinates and parameters."
            )
        return matrix

    def _compiled(self, matrix: sympy.Matrix, *arguments: list[Any]) -> Callable[..., Array]:
        """Return a NumPy function of some vectors."""
        function = sympy.lambdify(
            [*arguments, self._parameters], list(matrix), cse=True, docstring_limit=0
        )
        return lambda *vectors: np.reshape(function(*vectors, self._values), matrix.shape) + 0.0

    def _nonholonomic_rows(self, velocity_constraint: Callable[..., Array]) -> list[int]:
        """Return the rows of A but those that Kane's method needs as the rates of g."""
        q = probe(len(self._variables[0])) / 3
        with np.errstate(all="ignore"):
            J, A = self._jacobian(q), velocity_constraint(q)
        if not len(J) or not np.isfinite(J).all():
            return list(range(len(A)))
        fit = A @ np.linalg.pinv(J)
        is_rate = (np.abs(A - fit @ J) <= DEFAULT_TOL * (np.abs(fit) @ np.abs(J))).all(axis=1)
        return np.flatnonzero(~is_rate).tolist()

    def jacobian(self, q: Array) -> Array:
        """Return J."""
        return checked_call(self._jacobian, "The Jacobian of the constraints", q)

    def output(self, q: Array, v: Array, u: Array, acceleration: Array) -> Array:
        """Return y."""
        return checked_call(self._sensors, "The output", q, v, u).ravel()

    @cached_property
    def _chain_rule(self) -> Callable[[Array], Estimate] | None:
        """Return what differentiates the equations, unless they may have kinks."""
        rows, force, slip, y = self._expressions
        forces = [sympy.Dummy(real=True) for _ in range(rows.rows)]
        stacked = _column([*(rows.T * _column(forces) - force), *slip, *y])
        if stacked.has(*_NOT_SMOOTH):
            return None
        q, v, u = self._variables
        return _forward_jacobian(list(stacked), q + v + u, forces + self._parameters)

    def exact_derivatives(self, point: Point) -> Estimate | None:
        """Return the Jacobian of (Jᵀλ + Aᵀμ − f, A v, y) in (q, v, u), where SymPy has it."""
        if self._chain_rule is None:
            return None
        values = np.concatenate([*point, self._values])
        with np.errstate(all="ignore"):
            value, error = self._chain_rule(values)
            # The point is rounded too: the cosine of a right angle is zero within that error.
            for seed in range(3):
                nudged = values * (1 + ROUNDING * probe(len(values), seed=seed))
                error = np.maximum(error, np.abs(self._chain_rule(nudged).value - value))
        return Estimate(value, error) if np.isfinite(error).all() else None


def _jacobian(column: sympy.Matrix, symbols: list[Any]) -> sympy.Matrix:
    """Return the Jacobian of a column, even of an empty one."""
    return column.jacobian(symbols) if len(column) else sympy.zeros(0, len(symbols))


def _forward_jacobian(expressions: list, variables: list, constants: list) -> Callable:
    """Return the Jacobian's `Estimate`, as a function of the values of variables and constants.

    It is accumulated forward over the common subexpressions, since whole symbolic derivatives of a
    multibody system's equations are far too large.
    """
    shared, results = sympy.cse(expressions, sympy.numbered_symbols(cls=sympy.Dummy))
    index = {X: row for row, X in enumerate([*variables, *(symbol for symbol, _ in shared)])}
    nodes = [*(expression for _, expression in shared), *results]
    edges, partials = [], []
    for row, node in enumerate(nodes, len(variables)):
        for symbol in sorted(node.free_symbols & index.keys(), key=index.__getitem__):
            edges.append((row, index[symbol]))
            partials.append(node.diff(symbol))
    partials_at = sympy.lambdify(
        [variables + constants], partials, cse=lambda X: (shared, X), docstring_limit=0
    )

    def jacobian(values: Array) -> Estimate:
        gradients = np.eye(len(variables) + len(nodes), len(variables))
        terms = gradients.copy()
        for (row, source), partial in zip(edges, partials_at(values), strict=True):
            gradients[row] += partial * gradients[source]
            terms[row] += abs(partial) * terms[source]
        return Estimate(gradients[-len(results) :], 4 * EPSILON * terms[-len(results) :])

    return jacobian
