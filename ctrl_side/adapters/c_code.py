"""A controller as a header and a source file in C99.

The user's text reaches the files in two ways only: the name, which must be an identifier, and
labels, which `_quoted` makes harmless for a comment.
"""

import os
import re
import shutil
import textwrap
import uuid
from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import control
import numpy as np

from ..arguments.values import as_choice
from ..design.output_feedback import OutputFeedback
from ..equations.law import DeltaModel
from ..equations.operating_point import LimitedPoint, OperatingPoint
from ..errors import AccuracyWarning, DescriptorError, listing, warn
from ..linalg.matrices import Array
from ..linalg.thresholds import SENSITIVE_LOOP, SPOILED_LOOP
from ..simulation.request import Limits
from .embedded_law import (
    EmbeddedLaw,
    coupled_by_limits,
    effect_of_rounding,
    embedded_law,
    number_format,
    rounded,
)
from .file_contents import FilePath

_WIDTH = 96  # of a line, before it is indented
_LONGEST_LABEL = 100  # characters. C99 promises only 4095 to a line
_LONGEST_NAME = 58  # with "_step", the 63 characters that C99 tells apart

_TAKEN_NAMES = {
    "is a keyword of C": """alignas alignof asm auto bool break case char const constexpr continue
        default do double else enum extern false float for goto if inline int long nullptr register
        restrict return short signed sizeof static static_assert struct switch thread_local true
        typedef typeof typeof_unqual union unsigned void volatile while""",
    "would replace a program's own main.c": "main",
    "would hide a header of the C library": """assert complex ctype errno features fenv inttypes
        iso646 limits locale math setjmp signal stdalign stdarg stdatomic stdbit stdbool stdckdint
        stddef stdint stdio stdlib stdnoreturn string tgmath threads time uchar wchar wctype""",
    "is a device on Windows, so no file can have it": r"con prn aux nul com\d lpt\d",
}


@dataclass(frozen=True, kw_only=True)
class Interface:
    """What the controller is wired to. Its law works in deviations from `y0` and `u0`."""

    plant: str
    dt: float | bool
    outputs: list[str]
    inputs: list[str]
    tracked: list[int]
    y0: Array
    u0: Array
    advancing: list[str]  # the outputs that grow with time in a steady motion
    limits: Limits
    point: OperatingPoint | None


def _require_c_name(name: object) -> None:
    """Refuse a name that cannot start C identifiers, or cannot name the two files."""
    if not isinstance(name, str) or not re.fullmatch(r"[A-Za-z_][A-Za-z0-9_]*", name):
        raise DescriptorError(
            "name must be a C identifier: ASCII letters, digits and underscores, with no digit "
            f"first; got {name!r}."
        )
    if len(name) > _LONGEST_NAME:
        raise DescriptorError(f"name has {len(name)} characters; expected at most {_LONGEST_NAME}.")
    if name.startswith("_") or "__" in f"{name}_":
        raise DescriptorError(
            f"name {name!r} gives identifiers that are reserved for the compiler. Use no "
            "underscore at either end, and no two in a row."
        )
    for reason, words in _TAKEN_NAMES.items():
        # Many file systems ignore case.
        if re.fullmatch("|".join(words.split()), name, re.IGNORECASE):
            raise DescriptorError(f"name {name!r} is reserved: {name.lower()} {reason}.")


def write_c(
    folder: FilePath,
    name: str,
    dtype: str,
    design: OutputFeedback,
    plant: control.StateSpace,
    signals: Interface,
) -> tuple[Path, Path]:
    """Write the header and the source of a design for `plant`, and return their paths."""
    _require_c_name(name)
    as_choice(dtype, "dtype", ("float", "double"))
    if not isinstance(folder, str | os.PathLike):
        raise DescriptorError(f"folder must be the path of a folder; got {type(folder).__name__}.")
    model = DeltaModel(plant.A - np.eye(plant.nstates), plant.B, plant.C, plant.D)
    law = embedded_law(design.law, model, signals.tracked, design.poles)
    effect = effect_of_rounding(law, dtype, model, design.poles)
    code = _Code(name, dtype, law, signals, in_two_parts=effect > SENSITIVE_LOOP)
    _warn_if_rounding_spoils(effect, dtype)
    _warn_if_point_is_out_of_reach(signals)
    _warn_if_machine_clips_first(signals)
    if signals.advancing:
        warn(
            f"The operating point is a steady motion, in which {listing(signals.advancing)} keeps "
            "growing. The C code has no clock, so subtract that growth, as its header says."
        )
    header, source = Path(folder, f"{name}.h"), Path(folder, f"{name}.c")
    texts = {header: code.header(), source: code.source()}
    Path(folder).mkdir(parents=True, exist_ok=True)
    _write_all_or_none(texts)
    return header, source


def _warn_if_rounding_spoils(effect: float, dtype: str) -> None:
    """Warn of a loop so sensitive that the rounding of each product will show in it."""
    if effect > SPOILED_LOOP:
        change = f"changes the closed loop's response by up to {100 * effect:.3g}%"
        warn(
            f"The controller is too sensitive for {dtype}: rounding its numbers to {dtype} "
            f"{change if effect < np.inf else 'makes the closed loop unstable'}. "
            'Use dtype="double", or design with a longer dt or a smaller model.',
            AccuracyWarning,
        )


def _warn_if_point_is_out_of_reach(signals: Interface) -> None:
    """Warn of limits that exclude the operating point, as those given in deviations may."""
    for label, held, low, high in zip(signals.inputs, signals.u0, *signals.limits, strict=True):
        if held and not low <= held <= high:
            warn(
                f"limits keeps {label} in [{low:g}, {high:g}], but the operating point needs "
                f"{held:g}. The limits of the C code are absolute values, and not deviations."
            )


def _warn_if_machine_clips_first(signals: Interface) -> None:
    """Warn of inputs that may go beyond the machine's own range, which its runs keep them in."""
    point, (low, high) = signals.point, signals.limits
    if not isinstance(point, LimitedPoint):
        return
    if len(beyond := np.flatnonzero((low < point.low) | (high > point.high))):
        ranges = [f"{signals.inputs[k]} in [{point.low[k]}, {point.high[k]}]" for k in beyond]
        warn(
            f"The model's ctrlrange keeps {listing(ranges)}, and machine.simulate() allows for "
            "that. The C code does not, so it can wind up. Pass that range as limits."
        )


def _write_all_or_none(texts: dict[Path, str]) -> None:
    """Write each text beside its file, and then move it in. A failure undoes all moves."""
    with ExitStack() as cleanup, ExitStack() as undo:
        for path, text in texts.items():
            target = path.resolve()  # a link stays a link
            new, old = (target.with_name(f".{target.name}.{uuid.uuid4().hex}") for _ in range(2))
            cleanup.callback(new.unlink, missing_ok=True)
            cleanup.callback(old.unlink, missing_ok=True)
            new.write_text(text, encoding="ascii", newline="\n")
            restore = partial(os.remove, target)
            if target.exists():
                shutil.copy2(target, old)
                shutil.copymode(target, new)
                restore = partial(os.replace, old, target)
            os.replace(new, target)
            undo.callback(restore)
        undo.pop_all()


def _quoted(label: str) -> str:
    """Quote text for a comment, with nothing that can end it, form a trigraph or join lines."""
    if len(label) > _LONGEST_LABEL:
        label = label[:_LONGEST_LABEL] + "..."
    escaped = re.sub(r'[^ -~]|[*?\\"]', lambda found: f"<U+{ord(found[0]):04X}>", label)
    return f'"{escaped}"'


def _comment(*paragraphs: str | list[str]) -> list[str]:
    """Return a block comment. A string is wrapped, and a list of lines is indented as it is."""
    lines = []
    for paragraph in filter(None, paragraphs):
        if isinstance(paragraph, str):
            lines += [*textwrap.wrap(paragraph, _WIDTH - 3), ""]
        else:
            lines += [*(f"    {line}" for line in paragraph), ""]
    return ["/*", *(f" * {line}".rstrip() for line in lines[:-1]), " */"]


def _indented(lines: Iterable[str]) -> list[str]:
    """Indent lines by one level."""
    return [f"    {line}".rstrip() for line in lines]


def _wrapped(start: str, terms: list[str], end: str) -> list[str]:
    """Join the terms of a statement, and break its lines between them."""
    lines = [start + terms[0]]
    for term in terms[1:]:
        if len(lines[-1]) + len(term) >= _WIDTH - 1:
            lines.append("   ")
        lines[-1] += f" {term}"
    return [*lines[:-1], lines[-1] + end]


def _elements(**sizes: int) -> list[str]:
    """Return the names of all elements of some C arrays."""
    return [f"{array}[{index}]" for array, size in sizes.items() for index in range(size)]


class _Code:
    """The text of the two files. The equations are those of `EmbeddedLaw`, without zero terms.

    A coefficient `in_two_parts` is its rounded value plus what rounding left out. That error would
    be the same in each sample, and so add up, whereas the errors of the products average out.
    """

    def __init__(
        self, name: str, dtype: str, law: EmbeddedLaw, signals: Interface, in_two_parts: bool
    ) -> None:
        self.name, self.dtype, self.signals = name, dtype, signals
        self.law, self.in_two_parts = law, in_two_parts
        self.coupling = rounded(law.coupling, dtype)
        self.format = number_format(dtype)
        self.float_h = "FLT" if dtype == "float" else "DBL"  # the prefix of the macros there
        self.order, self.p = len(law.change), len(signals.inputs)
        self.ny, self.nr = law.at_rest.shape
        self.counts = {"NX": self.order, "NY": self.ny, "NR": self.nr, "NU": self.p}
        self.y0, self.u0 = rounded(signals.y0, dtype), rounded(signals.u0, dtype)
        self.limited = np.isfinite(signals.limits.low) | np.isfinite(signals.limits.high)
        self.limits = self._rounded_inward(signals.limits)
        self.coupled = coupled_by_limits(self.coupling, self.limited)
        self.init = f"void {name}_init({name}_state *state, const {dtype} *y, const {dtype} *u)"
        self.step = (
            f"void {name}_step({name}_state *state, const {dtype} *y, const {dtype} *set_points,\n"
            f"{' ' * len(f'void {name}_step(')}const {dtype} *feedforward, {dtype} *u)"
        )

    def _rounded_inward(self, limits: Limits) -> Limits:
        """Return finite limits of the C type that are not outside the given ones."""
        largest = float(self.format.max)
        low, high = np.clip(limits, -largest, largest)
        near_low, near_high = (bound.astype(self.format.dtype) for bound in (low, high))
        inner_low = np.where(near_low < low, np.nextafter(near_low, near_high), near_low)
        inner_high = np.where(near_high > high, np.nextafter(near_high, inner_low), near_high)
        return Limits(inner_low.astype(float), inner_high.astype(float))

    def header(self) -> str:
        """Return the header, which is also the controller's manual."""
        name, T, macro = self.name, self.dtype, self.name.upper()
        fields = ["uint32_t skipped; /* calls in a row that were skipped; for you to read */"]
        fields.append(f"{T} u[{self.p}]; /* the last input */")
        if self.nr:
            fields.append(f"{T} origin[{self.nr}]; /* the rest from which x is counted */")
        if self.order:
            fields.append(f"{T} x[{self.order}]; /* the state of the control law */")
            fields.append(f"{T} lost[{self.order}]; /* what rounding has left out of x */")
        sample_time = []
        if self.signals.dt is not True:
            sample_time = [f"#define {macro}_DT {self._number(self.signals.dt)} /* sample time */"]
        lines = [
            *self._introduction(),
            f"#ifndef {macro}_H_INCLUDED",
            f"#define {macro}_H_INCLUDED",
            "\n#include <stdint.h>\n",
            '#ifdef __cplusplus\nextern "C" {\n#endif\n',
            *sample_time,
            f"#define {macro}_MEASUREMENTS {self.ny} /* the length of y */",
            f"#define {macro}_SET_POINTS {self.nr} /* of set_points */",
            f"#define {macro}_INPUTS {self.p} /* of u and of feedforward */",
            "\n/* All that the controller remembers. Keep one for each machine. */",
            "typedef struct {",
            *_indented(fields),
            f"}} {name}_state;\n",
            *_comment(
                "Start without a bump, from a machine that rests at y under the input u. A first "
                "step with this y, set points equal to it and no feedforward gives this u. Where "
                "no integrator holds u, it then fades into the control law's own command.",
                "NULL stands for the values at the operating point, which are zero unless given "
                "above. With both NULL the state is zero, as in a simulation. So it is if a value "
                "is NaN or infinite, and then state->skipped is 1.",
            ),
            f"{self.init};\n",
            *_comment(
                "Take one sample: read y, call this, and apply u at once. set_points may be NULL, "
                "for the operating point, and feedforward may be NULL, for zero. feedforward adds "
                "to the command. Limits and anti-windup act on the sum.",
                "To follow a move from trajectory(), pass at sample n",
                [
                    "y            the measurements minus move.outputs[n]",
                    "set_points   NULL",
                    "feedforward  move.inputs[n]",
                ],
                f"and give {name}_init its y and u less the move's first outputs and inputs.",
                "If a value is NaN or infinite, or a result overflows, the sample is skipped: u is "
                "the last u, the state is kept, and state->skipped counts up. The loop is open "
                "meanwhile, so stop the machine if that count grows.",
            ),
            f"{self.step};\n",
            "#ifdef __cplusplus\n}\n#endif\n",
            "#endif\n",
        ]
        return "\n".join(lines)

    def _introduction(self) -> list[str]:
        """Return the comment that says what the controller is for, and lists its signals."""
        signals = self.signals
        is_absolute = self.y0.any() or self.u0.any()

        def described(label: str, value: float) -> str:
            """Give a signal's label, and its value at the operating point."""
            return _quoted(label) + (f", operating point {value:.9g}" if is_absolute else "")

        outputs = list(map(described, signals.outputs, signals.y0))
        rows = [(f"y[{k}]", f"measurement of {text}") for k, text in enumerate(outputs)]
        for k, row in enumerate(signals.tracked):
            rows.append((f"set_points[{k}]", f"set point for {outputs[row]}"))
        for k, label in enumerate(signals.inputs):
            rows.append((f"feedforward[{k}]", f"adds to {_quoted(label)}"))
        for k, text in enumerate(map(described, signals.inputs, signals.u0)):
            low, high = signals.limits.low[k], signals.limits.high[k]
            bounds = f"limited to [{low:.9g}, {high:.9g}]" if self.limited[k] else "not limited"
            rows.append((f"u[{k}]", f"input {text}, {bounds}"))
        period = "in each sample" if signals.dt is True else f"every {signals.dt:.9g} time units"
        paragraphs: list[str | list[str]] = [
            f"A controller for {_quoted(signals.plant)}, written by ctrl_side. Call "
            f"{self.name}_init once, and then {self.name}_step {period}. Times and signals are in "
            "the units of the model.",
            [f"{element:<17}{text}" for element, text in rows],
        ]
        if is_absolute:
            paragraphs.append("y, set_points and u are absolute values, and not deviations.")
        if not self.nr:
            paragraphs.append("The controller tracks no output, so it does not read set_points.")
        if signals.advancing:
            paragraphs.append(
                "The operating point is a steady motion. From these measurements and their set "
                "points, subtract what that motion has added since the time zero: "
                f"{', '.join(map(_quoted, signals.advancing))}."
            )
        if not np.array_equal(self.coupling, np.eye(self.p)):
            paragraphs.append(
                "A measurement feels the input at once, and the law takes y to hold the effect of "
                "the u that it is about to give. For hardware, where that cannot be, design with "
                'estimator="delayed".'
            )
        return _comment(*paragraphs)

    def source(self) -> str:
        """Return the source file."""
        bits, exponent = self.format.bits, self.format.nexp
        mask = (2**exponent - 1) << self.format.nmant
        parts = [
            f"/* Written by ctrl_side. See {self.name}.h for how to use it. */",
            f'#include "{self.name}.h"\n\n#include <float.h>\n',
            f"#if {self.float_h}_MANT_DIG != {self.format.nmant + 1}",
            f'#error "This code needs a {self.dtype} of {bits} bits, as in IEEE 754."\n#endif\n',
            f"typedef {self.dtype} real;\n",
            f"enum {{ NX = {self.order}, NY = {self.ny}, NR = {self.nr}, NU = {self.p} }};\n",
            *self._list("static const real LOW[NU] = {", self.limits.low, "};"),
            *self._list("static const real HIGH[NU] = {", self.limits.high, "};"),
            "",
            _ALL_FINITE.format(bits=bits, mask=f"0x{mask:X}"),
            _CLIPPED,
        ]
        if self.order:
            parts.append(_ADD)
        if self.in_two_parts:
            parts.append(_CORRECTION)
        if self.coupled:
            rows = (self._list("{", row, "},") for row in self.coupling * self.limited)
            parts.append("static const real COUPLING[NU][NU] = {")
            parts += [*_indented(line for row in rows for line in row), "};\n"]
            passes = 10 + 3 ** min(int(self.limited.sum()), 6)
            parts.append(_SATURATE.format(passes=passes, float_h=self.float_h))
        parts += [self.init, "{", *_indented(self._init_body()), "}\n"]
        parts += [self.step, "{", *_indented(self._step_body()), "}\n"]
        return "\n".join(parts)

    def _init_body(self) -> list[str]:
        """Return the statements of the function that starts the controller."""
        law, u0 = self.law, self.u0
        sizes = {"dy": self.ny, "dr": self.nr, "origin": self.nr, "du": self.p}
        lines = [self._declared(**sizes, x=self.order), "int i;", ""]
        lines += [f"dy[{k}] = y ? y[{k}]{self._plus(-self.y0[k])} : 0;" for k in range(self.ny)]
        lines += [f"dr[{k}] = dy[{row}];" for k, row in enumerate(self.signals.tracked)]
        lines += self._from_origin()
        lines += [f"du[{k}] = u ? u[{k}]{self._plus(-u0[k])} : 0;" for k in range(self.p)]
        lines += self._assigned("x", law.start, _elements(**sizes))
        lines.append(f"state->skipped = !({self._finite(dy=self.ny, du=self.p, x=self.order)});")
        for k in range(self.p):
            given = f"u && !state->skipped ? u[{k}] : {self._number(u0[k])}"
            lines.append(f"state->u[{k}] = {given};")
        lines += self._loop("NU", "state->u[i] = clipped(state->u[i], i)")
        lines += self._loop("NR", "state->origin[i] = state->skipped ? 0 : origin[i]")
        lines += self._loop("NX", "state->x[i] = state->skipped ? 0 : x[i]", "state->lost[i] = 0")
        return lines

    def _step_body(self) -> list[str]:
        """Return the statements of the function that takes a sample."""
        law, order, p = self.law, self.order, self.p
        sizes = {"x": order, "dy": self.ny, "dr": self.nr, "origin": self.nr, "du": p, "cut": p}
        lines = [
            self._declared(**sizes),
            self._declared(lost=order, change=order, base=p, wanted=p, applied=p),
            "int i;",
            "",
            "/* All is counted from the rest that is nearest to y, so that it stays small. */",
        ]
        if not self.nr:
            lines.append("(void)set_points;")
        lines += [f"dy[{k}] = y[{k}]{self._plus(-self.y0[k])};" for k in range(self.ny)]
        for k, row in enumerate(self.signals.tracked):
            lines.append(f"dr[{k}] = set_points ? set_points[{k}]{self._plus(-self.y0[row])} : 0;")
        lines += self._from_origin()
        lines += self._loop("NX", "x[i] = state->x[i]", "lost[i] = state->lost[i]")
        if order and self.nr:
            steps = [f"(state->origin[{k}] - origin[{k}])" for k in range(self.nr)]
            lines += [*self._assigned("change", law.shift, steps), "add(x, lost, change);"]

        lines += ["", "/* The command, and what the limits cut from it. */"]
        for k, held in enumerate(self.u0):
            lines.append(f"base[{k}] = (feedforward ? feedforward[{k}] : 0){self._plus(held)};")
        lines += self._assigned("du", law.command, _elements(**sizes)[: -2 * p])
        lines += self._loop("NU", "wanted[i] = base[i] + du[i]")
        if self.coupled:
            lines.append("saturate(wanted, applied, cut);")
        else:
            lines += self._loop("NU", "applied[i] = clipped(wanted[i], i)")
            for k, gain in enumerate(np.where(self.limited, self.coupling.diagonal(), 1)):
                divided = "" if gain == 1 else f" / {self._number(gain)}"
                lines.append(f"cut[{k}] = (applied[{k}] - wanted[{k}]){divided};")
        if order:
            lines += [
                "for (i = 0; i < NU; i++) {",
                "    const int changed = applied[i] < wanted[i] || applied[i] > wanted[i];",
                "    if (changed) du[i] = applied[i] - base[i];",
                "}",
                "",
                "/* The change of the state. It keeps digits that the next state would lose. */",
                *self._assigned("change", law.change, _elements(**sizes)),
                "add(x, lost, change);",
            ]

        checked = self._finite(dy=self.ny, dr=self.nr, wanted=p, cut=p, x=order, lost=order)
        kept = self._loop("NU", "state->u[i] = applied[i]")
        kept += self._loop("NR", "state->origin[i] = origin[i]")
        kept += self._loop("NX", "state->x[i] = x[i]", "state->lost[i] = lost[i]")
        return [
            *lines,
            "",
            *_wrapped("if (", re.split(" (?=&&)", checked), ") {"),
            *_indented(kept),
            "    state->skipped = 0;",
            "} else if (state->skipped < UINT32_MAX) {",
            "    state->skipped++;",
            "}",
            *self._loop("NU", "u[i] = state->u[i]"),
        ]

    def _from_origin(self) -> list[str]:
        """Return the statements that find the origin, and count dy and dr from it."""
        if not self.nr:
            return []
        return [
            *self._assigned("origin", self.law.nearest, _elements(dy=self.ny)),
            *self._assigned("dy", self.law.at_rest, _elements(origin=self.nr), "-="),
            *self._loop("NR", "dr[i] -= origin[i]"),
        ]

    def _loop(self, count: str, *statements: str) -> list[str]:
        """Return a loop over i for each statement, or none if the constant `count` is zero."""
        if not self.counts[count]:
            return []
        return [f"for (i = 0; i < {count}; i++) {statement};" for statement in statements]

    def _assigned(self, array: str, matrix: Array, signals: list[str], how: str = "=") -> list[str]:
        """Return the statements that assign a matrix times the signals to an array."""
        lines, leading = [], rounded(matrix, self.dtype)
        for k, remainder in enumerate(rounded(matrix - leading, self.dtype)):
            lines += _wrapped(f"{array}[{k}] {how} ", self._terms(leading[k], signals), ";")
            if self.in_two_parts and remainder.any():
                added = f"{array}[{k}] {'+=' if how == '=' else how} correction("
                lines += _wrapped(added, self._terms(remainder, signals), ");")
        return lines

    def _terms(self, gains: Array, signals: list[str]) -> list[str]:
        """Return the terms of a sum of products, with their signs."""
        terms: list[str] = []
        for gain, signal in zip(gains, signals, strict=True):
            factor = "" if abs(gain) == 1 else f"{self._number(abs(gain))} * "
            if gain:
                signs = ("+ ", "- ") if terms else ("", "-")
                terms.append(f"{signs[int(gain < 0)]}{factor}{signal}")
        return terms or ["0"]

    def _plus(self, value: float) -> str:
        """Return the text that adds a constant, which is empty for zero."""
        return f" {'+' if value > 0 else '-'} {self._number(abs(value))}" if value else ""

    def _number(self, value: float) -> str:
        """Return the shortest constant that the compiler reads back as this value."""
        if abs(value) == float(self.format.max):
            return f"{'-' if value < 0 else ''}{self.float_h}_MAX"
        digits = np.format_float_scientific(self.format.dtype.type(value), trim="0")
        return digits.removesuffix("e+00") + ("f" if self.dtype == "float" else "")

    def _list(self, start: str, values: Array, end: str) -> list[str]:
        """Return numbers with commas between them."""
        *others, last = map(self._number, values)
        return _wrapped(start, [*(f"{number}," for number in others), last], end)

    @staticmethod
    def _declared(**sizes: int) -> str:
        """Return the declaration of the arrays that are not empty."""
        return f"real {', '.join(f'{array}[{size}]' for array, size in sizes.items() if size)};"

    @staticmethod
    def _finite(**sizes: int) -> str:
        """Return the condition that the arrays hold finite numbers."""
        return " && ".join(f"all_finite({array}, {size})" for array, size in sizes.items() if size)


_ALL_FINITE = """\
/* This reads the exponent's bits, since -ffast-math removes any other test for NaN. */
static int all_finite(const real *values, int count)
{{
    const uint{bits}_t exponent = UINT{bits}_C({mask});
    volatile union {{ real value; uint{bits}_t bits; }} number;
    int i;

    for (i = 0; i < count; i++) {{
        number.value = values[i];
        if ((number.bits & exponent) == exponent) return 0;
    }}
    return 1;
}}
"""

_CLIPPED = """\
static real clipped(real value, int input)
{
    return value < LOW[input] ? LOW[input] : value > HIGH[input] ? HIGH[input] : value;
}
"""

_ADD = """\
/* Kahan's compensated sum. Without volatile, -ffast-math would simplify the correction away. */
static void add(real *x, real *lost, const real *change)
{
    int i;

    for (i = 0; i < NX; i++) {
        volatile real due = change[i] + lost[i];
        volatile real sum = x[i] + due;
        volatile real added = sum - x[i];
        lost[i] = due - added;
        x[i] = sum;
    }
}
"""

_CORRECTION = """\
/* What the rounding of the coefficients left out of a sum. volatile keeps the two apart. */
static real correction(real terms)
{
    volatile real apart = terms;
    return apart;
}
"""

_SATURATE = """\
/*
 * Solve applied = wanted + COUPLING cut, where only an input at a limit has a cut. This is Murty's
 * method: guess which inputs are at a limit, solve, and change the first guess that is wrong.
 */
static void saturate(const real *wanted, real *applied, real *cut)
{{
    real matrix[NU][NU];
    int side[NU]; /* -1 at the low limit, 1 at the high one, and 0 between */
    int pass, wrong, better = 0, i, j, k;

    for (i = 0; i < NU; i++) side[i] = (wanted[i] > HIGH[i]) - (wanted[i] < LOW[i]);
    for (pass = 0; pass < {passes}; pass++) {{
        for (i = 0; i < NU; i++) {{
            for (j = 0; j < NU; j++) matrix[i][j] = side[i] ? COUPLING[i][j] : (real)(i == j);
            cut[i] = side[i] ? (side[i] > 0 ? HIGH[i] : LOW[i]) - wanted[i] : 0;
        }}
        /* Gauss-Jordan elimination. All principal minors are positive, so no pivot is zero. */
        for (k = 0; k < NU; k++) {{
            for (i = 0; i < NU; i++) {{
                const real factor = i == k ? 0 : matrix[i][k] / matrix[k][k];
                for (j = k; j < NU; j++) matrix[i][j] -= factor * matrix[k][j];
                cut[i] -= factor * cut[k];
            }}
        }}
        for (i = 0; i < NU; i++) cut[i] /= matrix[i][i];

        wrong = -1;
        for (i = NU - 1; i >= 0; i--) {{
            real value = wanted[i], terms = value < 0 ? -value : value, excess;
            for (j = 0; j < NU; j++) {{
                const real term = COUPLING[i][j] * cut[j];
                value += term;
                terms += term < 0 ? -term : term;
            }}
            applied[i] = side[i] > 0 ? HIGH[i] : side[i] < 0 ? LOW[i] : clipped(value, i);
            excess = value < applied[i] ? applied[i] - value : value - applied[i];
            if (side[i]) excess = (real)side[i] * cut[i] * COUPLING[i][i];
            if (excess > 8 * {float_h}_EPSILON * terms) {{
                wrong = i;
                better = side[i] ? 0 : value < applied[i] ? -1 : 1;
            }}
        }}
        if (wrong < 0) return;
        side[wrong] = better;
    }}
}}
"""
