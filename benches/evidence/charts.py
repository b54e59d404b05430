"""Charts for the manual. Matplotlib is loaded apart, to keep its memory out of the peers' peaks."""

from collections.abc import Callable, Mapping
from typing import Any

from .document import PROJECT, figure
from .measure import apart

# For each line's label, its value at each size.
Lines = Mapping[str, Mapping[int, float]]

GREEN, GREY = "#1b7837", "#777777"
OWN_COLOURS = {"single": "#2166ac", "dual": GREEN}
PEER_COLOURS = ["#b2182b", "#e08214", "#762a83"]


def save(name: str, width: float, height: float, draw: Callable[[Any], None]) -> None:
    def render() -> None:
        from matplotlib.figure import Figure

        chart = Figure(figsize=(width, height), layout="constrained")
        draw(chart)
        folder = PROJECT / "docs/charts"
        folder.mkdir(exist_ok=True)
        chart.savefig(folder / f"{name}.png", dpi=90, metadata={"Software": None})

    apart(f"the chart {name}", render)


def ratios(by_label: Mapping[str, float]) -> None:
    def draw(chart: Any) -> None:
        axes, values = chart.subplots(), list(by_label.values())
        colours = [GREEN if ratio >= 1 else PEER_COLOURS[0] for ratio in values]
        bars = axes.barh(list(by_label), [ratio - 1 for ratio in values], left=1, color=colours, height=0.6)
        axes.bar_label(bars, [f"{figure(ratio)}×" for ratio in values], padding=4)
        axes.axvline(1, color="black", linewidth=0.8)
        axes.set(xscale="log", xlim=(min(*values, 1) / 2, max(values) * 2))
        axes.set_xlabel("Bonsai's speed, over the fastest peer's")
        axes.xaxis.set_major_formatter("{x:g}×")
        axes.spines[["top", "right"]].set_visible(False)
        axes.invert_yaxis()

    save("ratios", 8.5, 0.6 + 0.5 * len(by_label), draw)


def lines(name: str, unit: str, panels: Mapping[tuple[str, str], Lines]) -> None:
    """A panel on log axes for each title and horizontal unit."""

    def draw(chart: Any) -> None:
        row = chart.subplots(1, len(panels))
        row[0].set_ylabel(unit)
        for axes, ((title, across), panel) in zip(row, panels.items(), strict=True):
            peer_colours = iter(PEER_COLOURS)
            for label, points in panel.items():
                if label.startswith("Bonsai"):
                    colour = next((colour for word, colour in OWN_COLOURS.items() if word in label), GREEN)
                else:
                    colour = GREY if label.startswith("Stock") else next(peer_colours)
                style = "o--" if "prebuilt" in label else "o-"
                axes.loglog(
                    list(points), list(points.values()), style, color=colour, label=label, markersize=3
                )
            axes.set(title=title, xlabel=across)
            axes.grid(alpha=0.25)
            axes.legend(fontsize=8, loc="upper center", bbox_to_anchor=(0.5, -0.2), ncols=2, frameon=False)

    save(name, 4 * len(panels), 4.2, draw)
