"""A picture of the block rows of condensed forms."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, cast

from .blocks import Sizes

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

# For each block row: its size's name, its meaning, and its blocks in A, B, C and the parts of D.
_ROWS = (
    ("r_2", "second order", ("*A_1", "B_1", "C_1", "D_1", "", "")),
    ("r_1", "first order", ("", "*B_2", "C_2", "", "", "")),
    ("r_0", "algebraic", ("", "", "*C_3", "", "", "")),
    (r"\varphi_1", "first order, input", ("", "*B_4", "C_4", "", r"*\Sigma_1", "")),
    (r"\varphi_0", "algebraic, input", ("", "", "C_5", "", "", r"*\Sigma_0")),
    ("v", "empty", ("",) * 6),
)
_FULL_RANK, _GENERAL = "#6baed6", "#deebf7"


def draw_forms(
    forms: dict[str, Sizes], d: int, p: int, axes: "Sequence[Axes] | None" = None
) -> "Figure":
    import matplotlib.pyplot as plt

    if axes is None:
        size = (6.2 * len(forms), 3.6)
        axes = plt.subplots(1, len(forms), figsize=size, squeeze=False, layout="constrained")[1][0]
    for ax, (title, sizes) in zip(axes, forms.items(), strict=True):
        _draw(ax, sizes, d, p)
        ax.set_title(title)
    return cast("Figure", axes[0].figure)


def _draw(ax: "Axes", sizes: Sizes, d: int, p: int) -> None:
    from matplotlib.patches import Rectangle

    # Thin blocks are drawn large enough for their labels.
    counts = (d, d, d, p - sizes.phi1 - sizes.phi0, sizes.phi1, sizes.phi0)
    widths = [max(count, 0.4 * max(d, p)) if count else 0 for count in counts]
    heights = [max(size, 0.12 * sum(sizes)) if size else 0 for size in sizes]
    ticks, labels, top = [], [], 0.0
    for size, height, (symbol, meaning, names) in zip(sizes, heights, _ROWS, strict=True):
        if not size:
            continue
        left = 0.0
        for width, name in zip(widths, names, strict=True):
            if width:
                colour = _FULL_RANK if name.startswith("*") else _GENERAL if name else "white"
                ax.add_patch(Rectangle((left, top), width, height, fc=colour, ec="0.4", lw=0.6))
                text = f"${name.lstrip('*') or 0}$"
                ax.text(left + width / 2, top + height / 2, text, ha="center", va="center")
            left += width
        ticks.append(top + height / 2)
        labels.append(f"{meaning}\n${symbol}$ = {size}")
        top += height
    centres = [widths[0] * (index + 0.5) for index in range(3)]
    headings = ["x(n+2)", "x(n+1)", "x(n)"]
    if p:
        centres, headings = [*centres, 3 * widths[0] + sum(widths[3:]) / 2], [*headings, "input"]
        ax.axvline(3 * widths[0], color="black")
    ax.set_xticks(centres, headings)
    ax.set_yticks(ticks, labels)
    ax.tick_params(length=0)
    ax.set(xlim=(0, sum(widths)), ylim=(top, 0), xlabel="dark blocks have full row rank")
