"""A figure together with its caption and its numbers."""

import io
from colorsys import hsv_to_rgb
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import matplotlib.figure
import pandas as pd
from matplotlib.colors import to_hex

from koopnet.report.tables import write_csv
from koopnet.storage.files import write_atomically

# Okabe and Ito's palette, which stays distinct under colour blindness. Markers differ too.
_OKABE_ITO = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555")
COLORS = (*_OKABE_ITO, "#882255", "#999933")  # the last two are Tol's
MARKERS = "osD^vPX<>*"  # one more, so that no pair of the two repeats for long
GREY = "#888888"


@dataclass(frozen=True, eq=False)
class Plot:
    name: str
    caption: str
    figure: matplotlib.figure.Figure
    numbers: pd.DataFrame

    @cached_property
    def png(self) -> bytes:
        """Drawn once, for the report and for TensorBoard."""
        return self._render("png")

    def _render(self, kind: str) -> bytes:
        buffer = io.BytesIO()
        metadata = {"CreationDate": None} if kind == "pdf" else {"Software": None}
        self.figure.savefig(buffer, format=kind, dpi=150, metadata=metadata)
        return buffer.getvalue()

    def save(self, folder: Path) -> None:
        write_atomically(folder / f"{self.name}.pdf", self._render("pdf"))
        write_csv(folder / f"{self.name}.csv", self.numbers)


def canvas(
    panels: int = 1, width: float = 4.4, height: float = 3.4
) -> tuple[matplotlib.figure.Figure, list[Any]]:
    """A row of axes, apart from pyplot, so that no backend or global style is touched."""
    figure = matplotlib.figure.Figure((width * panels, height), layout="constrained")
    axes = list(figure.subplots(1, panels, squeeze=False)[0])
    for ax in axes:
        ax.spines[["top", "right"]].set_visible(False)
        ax.grid(color="#e8e8e8", linewidth=0.6)
        ax.set_axisbelow(True)
    return figure, axes


def style(index: int) -> dict[str, Any]:
    """A colour and a marker. Beyond the palette, each colour is a golden angle from the last."""
    more = to_hex(hsv_to_rgb((0.75 + 0.382 * (index - len(COLORS))) % 1, 0.9, 0.75))
    return {
        "color": COLORS[index] if index < len(COLORS) else more,
        "marker": MARKERS[index % len(MARKERS)],
        "markersize": 4,
    }


def legend(ax: Any, **options: Any) -> None:
    for text in ax.legend(frameon=False, fontsize=8, **options).get_texts():
        text.set_parse_math(False)  # a user's label may hold a $
