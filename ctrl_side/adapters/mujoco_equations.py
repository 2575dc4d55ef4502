"""A MuJoCo model as a machine's equations, and MuJoCo's own steps as its motion."""

import copy
import math
import os
from collections.abc import Callable

import mujoco
import numpy as np
from mujoco import MjData, MjModel, mjtDisableBit, mjtJoint

from ..arguments.labelled import Names
from ..errors import DescriptorError, NoSolutionError
from ..linalg.matrices import Array, max_abs
from ..linalg.thresholds import CANCELLED, EPSILON, ROUNDING, SAME_GRID
from ..machines.derivatives import Estimate
from ..machines.equations import MachineEquations, Motion, Point
from ..machines.manifold import Manifold
from ..simulation.request import Limits
from . import mujoco_features as features

_MINOR_ROW = 1e-2  # below this share of an equality's rows, a dependent row is not needed


def mujoco_equations(model: object) -> tuple[MachineEquations, Names]:
    """Return the equations and the labels of an MjModel, or of the MJCF file at a path."""
    if tuple(map(int, mujoco.mj_versionString().split(".")[:2])) < (4, 2):
        raise ImportError("from_mujoco needs MuJoCo 4.2 or later. Run `pip install -U mujoco`.")
    if isinstance(model, str | os.PathLike):
        model = _loaded(os.fspath(model))
    if not isinstance(model, MjModel):
        raise DescriptorError(
            f"model must be an MjModel or the path of an MJCF file; got a {type(model).__name__}."
        )
    features.require_supported(model)
    names = Names(
        name=model.names.partition(b"\0")[0].decode().replace(".", "_"),
        states=features.joint_labels(model)[1],
        inputs=features.input_labels(model),
        outputs=features.output_labels(model),
    )
    return MujocoEquations(model), names


def _loaded(path: str) -> MjModel:
    """Compile an MJCF file."""
    if path.lstrip().startswith("<"):
        raise DescriptorError(
            "model holds MJCF text; expected a path. Pass mujoco.MjModel.from_xml_string(text)."
        )
    os.stat(path)  # so that a missing file gets Python's usual error
    try:
        return mujoco.MjSpec.from_file(path).compile()
    except ValueError as error:
        raise DescriptorError(f"MuJoCo cannot load {path}: {error}") from None


class MujocoEquations(MachineEquations):
    """MuJoCo's smooth dynamics, with its equalities as hard constraints."""

    has_exact_jacobian = True

    def __init__(self, model: MjModel) -> None:
        self.position_labels = features.joint_labels(model)[0]
        self.input_range = _control_range(model)
        self.model = _own_copy(model)
        self.coordinates, self.inputs = model.nv, model.nu
        kinds = features.sensor_kinds(model)
        self.reads_acceleration = any(kind in features.ACCELERATION_SENSORS for kind in kinds)

        self._smooth = smooth = _own_copy(model)
        smooth.opt.disableflags |= _bits("CONTACT", "LIMIT", "CLAMPCTRL", "ISLAND")
        smooth.opt.enableflags = 0
        smooth.opt.integrator = mujoco.mjtIntegrator.mjINT_EULER  # others may change the mass
        # A dense Jacobian loses its rows wherever they vanish.
        smooth.opt.jacobian = mujoco.mjtJacobian.mjJAC_SPARSE
        for ranges in ("actuator_forcelimited", "jnt_actfrclimited", "tendon_actfrclimited"):
            getattr(smooth, ranges)[:] = 0
        smooth.sensor_cutoff[:] = 0
        self._data = _quiet_data(smooth)
        self._placed: bytes | None = None
        self.equality_of_row = self._at(model.qpos0).efc_id[: self._data.ne].copy()
        # The three rows of each vector, and whether it is the rotation of a weld.
        self._vectors: list[tuple[Array, bool]] = []
        for equality in np.unique(self.equality_of_row):
            rows = np.flatnonzero(self.equality_of_row == equality)
            self._vectors += [(rows[k : k + 3], k > 0) for k in range(0, len(rows) - 2, 3)]

        joints = model.dof_jntid
        is_free = model.jnt_type[joints] == mjtJoint.mjJNT_FREE.value
        place_in_joint = np.arange(model.nv) - model.jnt_dofadr[joints]
        self._slides = model.jnt_type[joints] == mjtJoint.mjJNT_SLIDE.value
        self._slides |= is_free & (place_in_joint < 3)
        self._is_scalar = self._slides | (model.jnt_type[joints] == mjtJoint.mjJNT_HINGE.value)
        self._entry_of_position = model.jnt_qposadr[joints] + place_in_joint

    def _at(self, q: Array) -> MjData:
        """Return the data, with all that depends on the position alone."""
        if q.tobytes() != self._placed:
            self._data.qpos[:] = q
            mujoco.mj_fwdPosition(self._smooth, self._data)
            self._placed = q.tobytes()
        return self._data

    def _moving(self, q: Array, v: Array, u: Array) -> MjData:
        """Return the data, with the forces too."""
        data = self._at(q)
        data.qvel[:], data.ctrl[:] = v, u
        mujoco.mj_fwdVelocity(self._smooth, data)
        mujoco.mj_fwdActuation(self._smooth, data)
        return data

    def mass(self, q: Array) -> Array:
        """Return M, with the armature."""
        data, M = self._at(q), np.zeros((self.coordinates, self.coordinates))
        for row, unit in zip(M, np.eye(self.coordinates), strict=True):
            mujoco.mj_mulM(self._smooth, data, row, unit)
        return M

    def force(self, q: Array, v: Array, u: Array) -> Array:
        """Return f."""
        data = self._moving(q, v, u)
        return data.qfrc_passive + data.qfrc_actuator - data.qfrc_bias

    def force_terms(self, point: Point) -> Array:
        """Return the size of the terms of f. Each joint sums the weights of all that it carries."""
        model, data = self.model, self._moving(point.q, point.v, point.u)
        weights = model.body_subtreemass[model.dof_bodyid] * np.linalg.norm(model.opt.gravity)
        parts = [data.qfrc_spring, data.qfrc_passive, data.qfrc_actuator, data.qfrc_bias]
        gyroscopic = np.abs(self.mass(point.q)).sum(axis=1) * max_abs(point.v[~self._slides]) ** 2
        return np.abs(parts).sum(axis=0) + gyroscopic + weights * self._reach(point.q)

    def output_terms(self, point: Point) -> Array | float:
        """Return the size of the terms of y. A vector that is turned mixes its components."""
        model = self.model
        if not model.nsensor:
            return 0.0
        readings = self.output(point.q, point.v, point.u, np.zeros(self.coordinates))
        return np.repeat(np.add.reduceat(np.abs(readings), model.sensor_adr), model.sensor_dim)

    def _reach(self, q: Array) -> Array:
        """Return the size of the positions whose differences are lever arms. A slide has one."""
        data = self._at(q)
        reach = max_abs(np.vstack([data.xpos, data.xipos, data.site_xpos]))
        return np.where(self._slides, 1.0, reach)

    def constraint(self, q: Array) -> Array:
        """Return the equalities' residuals."""
        return self._at(q).efc_pos.copy()

    def _raw_jacobian(self, q: Array) -> Array:
        """Return J as MuJoCo computes it."""
        data = self._at(q)
        J = np.zeros((data.nefc, self.coordinates))
        if len(J):
            pattern = data.efc_J_rownnz, data.efc_J_rowadr, data.efc_J_colind
            mujoco.mju_sparse2dense(J, data.efc_J, *pattern)
        return J

    def _lever_arms(self, q: Array, J: Array) -> Array:
        """Return the size of the terms in each entry of J, which is the same along a vector."""
        terms, reach = np.abs(J), self._reach(q)
        for rows, is_rotation in self._vectors:
            terms[rows] = max_abs(J[rows], 0) + (~self._slides if is_rotation else reach)
        return terms

    def gap(self, q: Array) -> float:
        """Return the largest residual of an equality, relative to the size of the model."""
        terms = self._lever_arms(q, self._raw_jacobian(q))
        sizes = max_abs(terms * np.where(self._slides, self.model.stat.extent, 1.0), 1)
        return float(max_abs(self.constraint(q)[sizes > 0] / sizes[sizes > 0]))

    def jacobian(self, q: Array) -> Array:
        """Return J."""
        return self.jacobian_near(q)[1].value

    def jacobian_near(self, q: Array) -> tuple[Callable[[Array], Array], Estimate]:
        """Return J without the rows that a planar loop has for its normal.

        Such a row is rounding, or a trace of the others if the plane is slightly tilted. Scaled up,
        it would pass for a constraint of its own.
        """
        J = self._raw_jacobian(q)
        errors = EPSILON * self._lever_arms(q, J)
        kept = np.ones((len(J), 1))
        for rows, _ in self._vectors:
            block = J[rows] / np.where(errors[rows] > 0, errors[rows], 1)  # in units of rounding
            left, values, _ = np.linalg.svd(block, full_matrices=False)
            spanned = left[:, values > ROUNDING / EPSILON]
            kept[rows[np.linalg.norm(spanned, axis=1) < _MINOR_ROW]] = 0
        J = np.where(np.abs(J) > ROUNDING / EPSILON * errors, J, 0.0)
        return lambda q: kept * self._raw_jacobian(q), Estimate(kept * J, errors)

    def output(self, q: Array, v: Array, u: Array, acceleration: Array) -> Array:
        """Return the sensors' readings, or else q."""
        if not self._smooth.nsensor:
            return q.copy()
        data = self._moving(q, v, u)
        data.qacc[:] = acceleration
        # MuJoCo computes these on demand, and would keep those of the last call.
        data.flg_energypos = data.flg_energyvel = data.flg_subtreevel = data.flg_rnepost = False
        for stage in (mujoco.mj_sensorPos, mujoco.mj_sensorVel, mujoco.mj_sensorAcc):
            stage(self._smooth, data)
        return data.sensordata.copy()

    def moved(self, q: Array, step: Array) -> Array:
        """Return the position after the step, with unit quaternions."""
        result = np.array(q, float)
        mujoco.mj_integratePos(self._smooth, result, np.ascontiguousarray(step, float), 1.0)
        return result

    def difference(self, q: Array, q0: Array) -> Array:
        """Return the step that leads from q0 to q."""
        step = np.zeros(self.coordinates)
        mujoco.mj_differentiatePos(self._smooth, step, 1.0, np.array(q0), np.array(q))
        return step

    def sizes(self, q: Array) -> Array:
        """Return the moduli of the joints' positions, and one for a quaternion."""
        return np.where(self._is_scalar, np.abs(q[self._entry_of_position]), 1.0)

    def require_modelled(self, q: Array) -> None:
        """Refuse a position at which a contact or a limit acts, or is just reached."""
        model = copy.copy(self.model)
        for margins in (model.geom_margin, model.body_margin, model.pair_margin):
            margins += CANCELLED * model.stat.extent
        model.jnt_margin += CANCELLED * np.ptp(model.jnt_range, axis=1)
        model.tendon_margin += CANCELLED * np.ptp(model.tendon_range, axis=1)
        data = _quiet_data(model)
        data.qpos[:] = q
        mujoco.mj_fwdPosition(model, data)
        _refuse(features.active_stops(model, data), q)

    def require_unsaturated(self, point: Point) -> None:
        """Refuse an operating point at which MuJoCo would clip an input, a force or a reading."""
        self.output(point.q, point.v, point.u, np.zeros(self.coordinates))
        _refuse(features.saturations(self.model, self._moving(point.q, point.v, point.u)), point.q)

    def own_motion(self, q: Array, v: Array, dt: float) -> Motion:
        """Start a run in MuJoCo."""
        return MujocoMotion(self, q, v, dt)


class MujocoMotion(Motion):
    """A run by MuJoCo's own steps, from a start that satisfies the equalities."""

    equations: MujocoEquations
    expected_residual = 0.01
    advice = "MuJoCo's equalities are soft: stiffen them with solref and solimp."

    def __init__(self, equations: MujocoEquations, q: Array, v: Array, dt: float) -> None:
        self.equations, self.model = equations, copy.copy(equations.model)
        self.substeps = math.ceil(dt / self.model.opt.timestep * (1 - SAME_GRID))
        self.model.opt.timestep = dt / self.substeps
        self.model.opt.disableflags |= _bits("CLAMPCTRL")  # the loop has clipped the input
        self.manifold = Manifold(equations, q)
        self.q, self.v = self.manifold.start(equations.moved(q, 0 * v), v)
        self.data = _quiet_data(self.model)
        self.data.qpos[:], self.data.qvel[:] = self.q, self.v
        self._applied: bytes | None = None

    def _under(self, u: Array) -> MjData:
        """Return the data, with the forces and the sensors up to date."""
        if u.tobytes() != self._applied:
            self.data.ctrl[:], self._applied = u, u.tobytes()
            mujoco.mj_forward(self.model, self.data)
        return self.data

    def outputs(self, u: Array) -> Array:
        """Return y under the input u."""
        return self._under(u).sensordata.copy() if self.model.nsensor else self.q.copy()

    def forces(self, u: Array) -> tuple[Array, float]:
        """Return λ under the input u, and by how much the soft equalities have given way."""
        data, owners = self._under(u), self.equations.equality_of_row
        forces = np.zeros(len(owners))
        if not len(owners):
            return forces, 0.0
        forces[np.isin(owners, data.efc_id[: data.ne])] = -data.efc_force[: data.ne]
        return forces, self.equations.gap(self.q)

    def advance(self, u: Array, time: float) -> None:
        """Move on by one sample from `time`, with u held."""
        model, data = self.model, self.data
        data.ctrl[:], self._applied = u, None
        mujoco.mj_step(model, data, self.substeps)
        for code in np.flatnonzero(data.warning.number > 1):
            raise NoSolutionError(
                f"The run fails after t = {time:.6g}. MuJoCo says: "
                f"{mujoco.mju_warningText(int(code), data.warning.lastinfo[code])} Either the loop "
                f"diverges, or the model's timestep of {model.opt.timestep:g} s is too long."
            )
        self.q, self.v = data.qpos.copy(), data.qvel.copy()


def _control_range(model: MjModel) -> Limits | None:
    """Return the actuators' ctrlrange, or None if MuJoCo clamps no input."""
    if model.opt.disableflags & _bits("CLAMPCTRL") or not model.actuator_ctrllimited.any():
        return None
    is_limited = model.actuator_ctrllimited[:, None]
    return Limits(*np.where(is_limited, model.actuator_ctrlrange, [-np.inf, np.inf]).T)


def _bits(*names: str) -> int:
    """Return the flags that disable these parts of MuJoCo."""
    return sum(getattr(mjtDisableBit, f"mjDSBL_{name}").value for name in names)


def _own_copy(model: MjModel) -> MjModel:
    """Return a copy that does not quietly start again when a run diverges."""
    result = copy.copy(model)
    result.opt.disableflags |= _bits("AUTORESET")
    return result


def _quiet_data(model: MjModel) -> MjData:
    """Return data whose warnings count from one. MuJoCo writes a first one to a log file."""
    data = MjData(model)
    data.warning.number[:] = 1
    return data


def _refuse(found: list[str], q: Array) -> None:
    """Raise the error for what a linear model cannot hold, if there is any."""
    if found:
        raise DescriptorError(
            f"A linear model cannot hold {'; '.join(found)}, at q = {q}. Choose another operating "
            "point, or remove that from the model."
        )
