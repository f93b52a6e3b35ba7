"""Which frames of a trajectory to read. They count from 0, as in Python and ASE."""

import itertools
from collections.abc import Callable, Iterator, Sequence

from koopnet.io.md.frame import Frame, Frames
from koopnet.runtime.errors import KoopnetError, blame

Selection = str | int | slice | Sequence[int] | None


def chosen_frames(split: Callable[[], Frames], frames: Selection) -> Iterator[tuple[int, Frame]]:
    """The chosen frames in the file's order. It is read twice if the choice counts from its end."""
    choice = _parsed(frames)
    ends = [choice.start, choice.stop, choice.step] if isinstance(choice, slice) else choice
    count = sum(1 for _ in split()) if any(end is not None and end < 0 for end in ends) else None
    if isinstance(choice, slice):
        wanted: range | set[int] = range(2**62 if count is None else count)[choice]
        last = max(wanted[0], wanted[-1]) if wanted else -1  # type: ignore[index]
    else:
        wanted = {index + (count or 0) * (index < 0) for index in choice}
        last = max(wanted)
    found = seen = 0
    for seen, parse in enumerate(itertools.islice(split(), max(last + 1, 0)), start=1):
        if seen - 1 in wanted:
            found += 1
            with blame(f"frame {seen - 1}"):
                yield seen - 1, parse()
    if not found or (isinstance(wanted, set) and found < len(wanted)):
        total = seen if count is None else count
        raise KoopnetError(
            f"frames={frames} does not fit its {total} frames"
            if frames is not None
            else "holds no frames"
        )


def _parsed(frames: Selection) -> slice | list[int]:
    try:
        if isinstance(frames, str) and ":" in frames:
            frames = slice(*(int(end) if end.strip() else None for end in frames.split(":")))
        if frames is None or isinstance(frames, slice):
            range(0)[choice := frames or slice(None)]
            return choice
        words = frames if isinstance(frames, Sequence) and not isinstance(frames, str) else [frames]
        if indices := [int(str(word)) for word in words]:
            return indices
    except (ValueError, TypeError):
        pass
    raise KoopnetError(f"frames={frames} must look like ::100, 500:1500:50, -1 or [0,7,42]")
