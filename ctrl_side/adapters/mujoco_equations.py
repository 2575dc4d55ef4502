"""A MuJoCo model as a machine's equations, and MuJoCo's own steps as its motion."""

import copy
import math
import os
from collections.abc import Callable

import mujoco
import numpy as np
from mujoco import MjData, MjModel, mjtConstraint, mjtDisableBit, mjtJoint, mjtObj

from ..arguments.labelled import Names
from ..errors import DescriptorError, NoSolutionError, listing
from ..linalg.matrices import Array, max_abs
from ..linalg.thresholds import CANCELLED, EPSILON, ROUNDING, SAME_GRID
from ..machines.derivatives import Estimate
from ..machines.equations import MachineEquations, Motion, Point
from ..machines.manifold import Manifold
from ..simulation.request import Limits

_MINOR_ROW = 1e-2  # below this share of an equality's rows, a dependent row is not needed

_SMOOTH_SENSORS = """
    jointpos jointvel tendonpos tendonvel actuatorpos actuatorvel actuatorfrc jointactfrc
    tendonactfrc ballquat ballangvel framepos framequat framexaxis frameyaxis framezaxis framelinvel
    frameangvel subtreecom subtreelinvel subtreeangmom velocimeter gyro magnetometer camprojection
    e_potential e_kinetic
""".split()  # noqa: SIM905
_ACCELERATION_SENSORS = ["accelerometer", "framelinacc", "frameangacc", "force", "torque"]

_TURNS, _QUATERNION = ["_rx", "_ry", "_rz"], ["_qw", "_qx", "_qy", "_qz"]
_SUFFIXES = {  # of a joint's positions, and of its velocities
    mjtJoint.mjJNT_FREE: (["_x", "_y", "_z", *_QUATERNION], ["_x", "_y", "_z", *_TURNS]),
    mjtJoint.mjJNT_BALL: (_QUATERNION, _TURNS),
}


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
    _require_supported(model)
    names = Names(
        name=model.names.partition(b"\0")[0].decode().replace(".", "_"),
        states=_joint_labels(model)[1],
        inputs=_input_labels(model),
        outputs=_output_labels(model),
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
        self.position_labels = _joint_labels(model)[0]
        self.input_range = _control_range(model)
        self.model = copy.copy(model)
        self.model.opt.disableflags |= _bits("AUTORESET")  # which would restart a run that diverges
        self.coordinates, self.inputs = model.nv, model.nu
        kinds = _sensor_kinds(model)
        self.reads_acceleration = any(kind in _ACCELERATION_SENSORS for kind in kinds)

        self._smooth = smooth = copy.copy(self.model)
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
        _refuse(_active_stops(model, data), q)

    def require_unsaturated(self, point: Point) -> None:
        """Refuse an operating point at which MuJoCo would clip an input, a force or a reading."""
        self.output(point.q, point.v, point.u, np.zeros(self.coordinates))
        _refuse(_saturations(self.model, self._moving(point.q, point.v, point.u)), point.q)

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


# Names and labels


def _name_of(model: MjModel, kind: str, index: int | np.integer) -> str:
    """Return the name of a joint, a sensor or the like, or "joint3" if it has none."""
    code = getattr(mjtObj, f"mjOBJ_{kind.upper()}")
    return mujoco.mj_id2name(model, code, int(index)) or f"{kind}{index}"


def _sensor_kinds(model: MjModel) -> list[str]:
    """Return the type of each sensor in MuJoCo's own word, such as "gyro" for mjSENS_GYRO."""
    return [mujoco.mjtSensor(code).name.partition("_")[2].lower() for code in model.sensor_type]


def _joint_labels(model: MjModel) -> tuple[list[str], list[str]]:
    """Return the labels of qpos and of qvel."""
    positions, velocities = [], []
    for joint, code in enumerate(model.jnt_type):
        name = _name_of(model, "joint", joint)
        of_position, of_velocity = _SUFFIXES.get(mjtJoint(code), ([""], [""]))
        positions += [name + suffix for suffix in of_position]
        velocities += [name + suffix for suffix in of_velocity]
    return _as_labels(positions, "joints"), _as_labels(velocities, "joints")


def _input_labels(model: MjModel) -> list[str]:
    """Return the labels of ctrl. An actuator with several inputs has their names added."""
    labels = []
    for actuator, count in enumerate(model.actuator_ctrlnum):
        name = _name_of(model, "actuator", actuator)
        for k in range(count):
            part = mujoco.mj_actuatorInputName(model, actuator, k) or k
            labels.append(name if count == 1 else f"{name}_{part}")
    return _as_labels(labels, "actuators")


def _output_labels(model: MjModel) -> list[str]:
    """Return the labels of sensordata, or those of qpos if there are no sensors."""
    labels = []
    for sensor, count in enumerate(model.sensor_dim):
        name = _name_of(model, "sensor", sensor)
        labels += [name] if count == 1 else [f"{name}[{k}]" for k in range(count)]
    return _as_labels(labels, "sensors") or _joint_labels(model)[0]


def _as_labels(names: list[str], kind: str) -> list[str]:
    """Replace the dots, which python-control forbids."""
    labels = [name.replace(".", "_") for name in names]
    if repeated := sorted({label for label in labels if labels.count(label) > 1}):
        raise DescriptorError(f"Several {kind} get the label {listing(repeated)}. Rename one.")
    return labels


# What our equations cannot hold


def _require_supported(model: MjModel) -> None:
    """Refuse a model with features that a mechanism's equations cannot hold in any pose."""
    rubs = not model.opt.disableflags & _bits("CONSTRAINT", "FRICTIONLOSS")
    sensors = _sensor_kinds(model)
    by_user = model.actuator_gaintype == mujoco.mjtGain.mjGAIN_USER.value
    by_user |= model.actuator_biastype == mujoco.mjtBias.mjBIAS_USER.value
    rubbing = np.isin(np.arange(model.njnt), model.dof_jntid[model.dof_frictionloss > 0])
    features = [
        ("frictionloss", "joint", rubbing & rubs),
        ("frictionloss", "tendon", (model.tendon_frictionloss > 0) & rubs),
        ("capstan friction", "tendon", model.tendon_capnum > 0),
        ("a plastic spring", "joint", model.jnt_plasticadr >= 0),
        ("a plastic spring", "tendon", model.tendon_plasticadr >= 0),
        ("activation dynamics", "actuator", model.actuator_actnum > 0),
        ("a delay", "actuator", model.actuator_delay > 0),
        ("a user callback", "actuator", by_user),
        ("adhesion", "actuator", model.actuator_trntype == mujoco.mjtTrn.mjTRN_BODY.value),
        ("adhesion", "geom", model.geom_adhesion > 0),
        ("adhesion", "pair", model.pair_adhesion > 0),
        ("mocap", "body", model.body_mocapid >= 0),
        ("deformation", "flex", np.ones(model.nflex)),
        ("a plugin", "plugin", np.ones(model.nplugin)),
        ("a delay", "sensor", model.sensor_delay > 0),
        ("a sampling interval", "sensor", model.sensor_interval[:, 0] > 0),
    ]
    for kind in dict.fromkeys(sensors):
        is_of_kind = np.array(sensors) == kind
        if kind not in _SMOOTH_SENSORS + _ACCELERATION_SENSORS:
            features.append((f"the type {kind}", "sensor", is_of_kind))
        elif kind in ("force", "torque") and model.eq_active0.any():
            # MuJoCo computes these from the forces of its own soft constraints.
            features.append((f"the type {kind}, beside equalities", "sensor", is_of_kind))
    found = _named(model, features)
    if model.opt.disableflags & _bits("SENSOR") and sensors:
        found.append("sensors that are disabled by a flag")
    if mujoco.get_mjcb_control() is not None:
        found.append("a control callback, which would overwrite the inputs")
    if found:
        raise DescriptorError(
            f"from_mujoco cannot model {'; '.join(found)}. Remove that from the model."
        )
    if model.nv == 0:
        raise DescriptorError("The MuJoCo model has no joints, so nothing can move.")


def _active_stops(model: MjModel, data: MjData) -> list[str]:
    """Name the contacts and the limits that act at the position in `data`."""
    found = [
        f"a contact between the geoms {listing(repr(_name_of(model, 'geom', k)) for k in geoms)}"
        for geoms, excluded in zip(data.contact.geom, data.contact.exclude, strict=True)
        if not excluded
    ]
    limits = {
        mjtConstraint.mjCNSTR_LIMIT_JOINT: "joint",
        mjtConstraint.mjCNSTR_LIMIT_TENDON: "tendon",
    }
    for code, index in zip(data.efc_type, data.efc_id, strict=True):
        if kind := limits.get(mjtConstraint(code)):
            found.append(f"the limit of the {kind} {_name_of(model, kind, index)!r}")
    return list(dict.fromkeys(found))


def _saturations(model: MjModel, data: MjData) -> list[str]:
    """Name the ranges of `model` that are reached by `data`, which was computed without them."""

    def reached(values: Array, ranges: Array, is_limited: Array) -> Array:
        return (is_limited != 0) & ((values <= ranges[:, 0]) | (values >= ranges[:, 1]))

    def owners(is_reached: Array, counts: Array) -> Array:
        """Turn a mask of entries into a mask of what they belong to."""
        every = np.arange(len(counts))
        return np.isin(every, np.repeat(every, counts)[is_reached])

    clamps = not model.opt.disableflags & _bits("CLAMPCTRL")
    ctrl = reached(data.ctrl, model.actuator_ctrlrange, model.actuator_ctrllimited & clamps)
    parts = np.split(data.actuator_force, model.actuator_outadr[1:])[: model.nactuator]
    forces = np.array([part[0] if len(part) == 1 else np.linalg.norm(part) for part in parts])
    force = reached(forces, model.actuator_forcerange, model.actuator_forcelimited)
    force &= (model.actuator_outnum == 1) | (forces > 0)  # a norm has no lower limit
    on_joints = data.qfrc_actuator[model.jnt_dofadr]
    pulls = model.actuator_trntype == mujoco.mjtTrn.mjTRN_TENDON.value
    on_tendons = np.bincount(model.actuator_trnid[pulls, 0], forces[pulls], model.ntendon)
    joint = reached(on_joints, model.jnt_actfrcrange, model.jnt_actfrclimited)
    tendon = reached(on_tendons, model.tendon_actfrcrange, model.tendon_actfrclimited)
    cutoffs = np.repeat(model.sensor_cutoff, model.sensor_dim)
    cut = (cutoffs > 0) & (np.abs(data.sensordata) >= cutoffs)
    features = [
        ("a saturated ctrlrange", "actuator", owners(ctrl, model.actuator_ctrlnum)),
        ("a saturated forcerange", "actuator", force),
        ("a saturated actuatorfrcrange", "joint", joint),
        ("a saturated actuatorfrcrange", "tendon", tendon),
        ("a reached cutoff", "sensor", owners(cut, model.sensor_dim)),
    ]
    return _named(model, features)


def _named(model: MjModel, features: list[tuple[str, str, Array]]) -> list[str]:
    """Word each feature that some objects have, from a mask of the objects of its kind."""
    found = []
    for feature, kind, has in features:
        if names := [repr(_name_of(model, kind, index)) for index in np.flatnonzero(has)]:
            found.append(f"{feature} in the {kind} {listing(names)}")
    return found
