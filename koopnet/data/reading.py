"""Opening snapshots, whatever wrote them."""

from collections.abc import Sequence
from pathlib import Path

from koopnet.core.snapshot import Snapshot, Unfinished, Unusable
from koopnet.io.folders import subfolders
from koopnet.io.grids import folder as grid_folder
from koopnet.io.kcw import run as kcw
from koopnet.io.kcw.steps import outputs_in
from koopnet.io.koopmans import layout as koopmans_layout
from koopnet.io.koopmans import run as koopmans
from koopnet.runtime.errors import KoopnetError, blame, warn
from koopnet.runtime.progress import progress
from koopnet.storage.files import PathLike, as_path

_NAMES = ("water8", "h2o-kcp", "h2o-liquid", "benchmark", "corpus")
BUNDLED = {name: Path(__file__).with_name("bundled") / name for name in _NAMES}


def locate(path: PathLike) -> Path:
    """The path itself if it exists, and otherwise the bundled dataset of that name."""
    local = as_path(path)
    with blame(path):
        if local.exists():
            return local.resolve()
    if str(path) in BUNDLED:
        return BUNDLED[str(path)]
    hint = f" The bundled datasets are {', '.join(BUNDLED)}." * (len(local.parts) == 1)
    raise KoopnetError(f"{path}: no such file or folder.{hint}")


def stores_features(path: Path) -> bool:
    return holds_only_features(path) or path in BUNDLED.values()


def holds_only_features(path: Path) -> bool:
    if not (path / "features.h5").exists() and path not in BUNDLED.values():
        return path.is_file()
    stored = any((path / name).exists() for name in ("run.json", "crystal.json"))
    runs = stored or koopmans_layout.snapshot_folders(path) or any(outputs_in(path))
    return not (runs or grid_folder.is_grid_folder(path))


def read(path: PathLike, *, skip_unfinished: bool = False) -> Sequence[Snapshot]:
    """The snapshots at ``path``, in order. Their densities load on demand.

    Args:
        path: A ``koopmans`` run or one snapshot folder of it, a run of kcw.x, the output of
            ``koopnet run``, a folder of cube or XSF files, a folder of such folders, or a bundled
            dataset's name.
        skip_unfinished: Leave out, with a warning, the snapshots that are still being computed.
    """
    found = _detect(locate(path))
    snapshots = [item for item in found if isinstance(item, Snapshot)]
    for item in found:
        if isinstance(item, Unusable):
            if all(isinstance(other, Unusable) for other in found):
                raise KoopnetError(f"{path}: {item.name} cannot be used: {item.reason}")
            warn(f"leaving out {item.name}: {item.reason}")
    if unfinished := [
        f"{item.name} ({item.reason})" for item in found if isinstance(item, Unfinished)
    ]:
        more = f" and {len(unfinished) - 5} more" * (len(unfinished) > 5)
        names = ", ".join(unfinished[:5]) + more
        if not (skip_unfinished and snapshots):
            hint = " Set data.skip_unfinished=true to go on with the rest." * bool(snapshots)
            raise KoopnetError(f"{path} is unfinished: {names}.{hint}")
        warn(f"skipping the unfinished {names}")
    if not snapshots:
        raise KoopnetError(
            f"{path}: found no snapshots. Expected a run of koopmans or of kcw.x, the output of "
            "koopnet run, or folders of cube or XSF files."
        )
    return snapshots


def _detect(path: Path) -> Sequence[Snapshot | Unfinished | Unusable]:
    if holds_only_features(path):
        raise KoopnetError(
            f"{path}: expected a folder of densities. For descriptors, use load_dataset."
        )
    if (path / "run.json").exists():
        from koopnet.engine.storage.run_folder import RunFolder  # PySCF is slow to import

        return RunFolder(path).snapshots()
    if (path / "crystal.json").exists():
        from koopnet.engine.storage.crystal_folder import CrystalFolder

        return CrystalFolder(path).snapshots()
    if found := koopmans.read_run(path):
        return found
    if grid_folder.is_grid_folder(path):
        return [grid_folder.read_snapshot(path)]
    folders = [folder for folder in subfolders(path) if grid_folder.is_grid_folder(folder)]
    if not folders:
        return kcw.read_run(path)
    return [grid_folder.read_snapshot(folder) for folder in progress(folders, "Reading")]
