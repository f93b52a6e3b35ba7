"""What the bands are made of, and how heavy the carriers at their edges are."""

from collections.abc import Sequence
from itertools import groupby
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch

from koopnet.engine.system.elements import ANGULAR
from koopnet.report.bands import band_frame, draw_path, panels
from koopnet.report.figure import COLORS, GREY, Plot, legend
from koopnet.report.tables import Table

if TYPE_CHECKING:
    from koopnet.engine.bands.band_structure import BandStructure

EDGES = {"vbm": "VBM", "cbm": "CBM"}
_VISIBLE = 0.01  # the least share that is drawn
_EVERY = 2  # points of the path; a PDF takes seconds for a dot at each
_AREA = 24.0  # points², of the dot for a whole state


def character_plots(bands: "BandStructure") -> list[Plot]:
    """A plot for each element, with a colour for each of its shells."""
    points = band_frame(bands).filter(["point", "distance", "band", "ki_eV", "spin"])
    character = torch.cat([own.character.flatten(0, 1) for own in bands.spins or [bands]])
    shares, plots = pd.DataFrame(character.double().numpy(), columns=[*bands.shells]), []
    for symbol, group in groupby(bands.shells, lambda shell: shell.split()[0]):
        frame = points.join(shares[shells := list(group)].round(3))
        figure, spins = panels(bands)
        for spin, (ax, own) in enumerate(spins):
            draw_path(ax, bands, own.ki, color=GREY, linewidth=0.4)
            dotted = frame[(frame.get("spin", 0) == spin) & frame.ki_eV.between(*ax.get_ylim())]
            dotted = dotted[dotted.point % _EVERY == 0]
            for shell in shells:
                style = {"color": COLORS[ANGULAR.index(shell[-1])], "linewidths": 0}
                seen = dotted[dotted[shell] > _VISIBLE]
                ax.scatter(seen.distance, seen.ki_eV, _AREA * seen[shell], alpha=0.6, **style)
                ax.scatter([], [], _AREA, label=shell, **style)
            legend(ax, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=len(shells))
        caption = f"KI's bands. A dot's area is the share of the state in that shell of {symbol}."
        plots.append(Plot(f"character_{symbol}", caption, figure, frame))
    return plots


def character_table(bands: "BandStructure") -> Table:
    rows = [
        [name, *(f"{100 * share:.0f}" for share in shares)]
        for name, shares in zip(EDGES.values(), bands.edge_character.tolist(), strict=True)
    ]
    caption = "The character of KI's band edges, in percent. The rest lies in higher shells."
    return Table(caption, ["edge", *bands.shells], rows)


def mass_table(bands: "BandStructure") -> Table:
    rows = [
        [EDGES[edge], str(band), _direction(direction), "flat" if mass is None else f"{mass:#.2g}"]
        for edge, band, direction, mass in bands.masses
    ]
    caption = (
        "KI's effective masses, in electron masses. Bands count away from the gap. Directions are "
        "Cartesian, with x along the conventional cell's a and y in the plane of its a and b."
    )
    return Table(caption, ["edge", "band", "direction", "mass"], rows)


def edge_carriers(bands: "BandStructure", edge: str) -> dict[str, Any]:
    """An edge's character and masses, for the summary. Bands of format version 1 have none."""
    if not bands.shells:
        return {}
    shares = bands.edge_character[list(EDGES).index(edge)].double().round(decimals=3).tolist()
    masses = [mass._asdict() for mass in bands.masses if mass.edge == edge]
    return {
        "character": dict(zip(bands.shells, shares, strict=True)),
        "masses": [{key: mass[key] for key in mass if key != "edge"} for mass in masses],
    }


def _direction(vector: Sequence[float]) -> str:
    scaled = np.round(np.divide(vector, np.abs(vector).max()), 2) + 0.0
    return "({:g}, {:g}, {:g})".format(*scaled)
