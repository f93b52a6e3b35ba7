"""A predicted snapshot of 128 waters, on two cores."""

from engine import water
from figures import Figures

if __name__ == "__main__":
    water(Figures("largest_cell"), 128, label=False, threads=2)
