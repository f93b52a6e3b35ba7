"""What is known of the calculation behind a label."""

from typing import NamedTuple


class Origin(NamedTuple):
    """The calculation behind one ab initio α.

    Attributes:
        folder: Where its calculation lies.
        fault: What that calculation's own output shows to be wrong, if anything.
        runs: How many calculations of this orbital there have been.
        confirmed: Whether two of them ended soundly with this α.
    """

    folder: str
    fault: str | None = None
    runs: int = 1
    confirmed: bool = False
