"""The learning on a GPU, at the paper's size, beside one core of the same machine."""

import argparse
import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path

import torch
from figures import Figures
from growth import LEARNERS, noisy_liquid
from synthetic import seconds, write_run

import koopnet
from koopnet.data import Resources
from koopnet.descriptors import Composite, PowerSpectrum, default_descriptor
from koopnet.runtime.devices import pick_device

SIDE, CPU = 9.81, torch.device("cpu")
FROM_DENSITIES = Composite([part for part in default_descriptor().parts if not part.reads_response])


def timed(work: Callable[[], object], device: torch.device) -> float:
    """The best of a few runs, since the first also builds plans and fills caches."""
    if device.type == "cuda":
        return seconds(lambda: (work(), torch.cuda.synchronize()), 4)
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        return seconds(work, 2)
    finally:
        torch.set_num_threads(threads)


def speed_up(
    name: str,
    work_on: Callable[[torch.device], Callable[[], object]],
    target: float | None = None,
    target_s: float | None = None,
) -> float:
    """Returns the seconds on the device."""
    here, there = (timed(work_on(where), where) for where in (CPU, DEVICE))
    figures.add(f"{name}, one core", here, "s")
    figures.add(f"{name}, speed-up", here / there, "times as fast", target)
    return figures.add(f"{name}, {DEVICE.type}", there, "s", target_s)


def from_memory(s: koopnet.Snapshot) -> None:
    orbitals, total = torch.stack(list(s.orbital_densities)), s.total_density.contiguous()

    def describing(descriptor: Composite, device: torch.device) -> Callable[[], object]:
        held = koopnet.Snapshot(s.name, s.atoms, total.to(device), orbitals.to(device), s.occupied)
        return partial(descriptor.describe, held, device, mixed=True)

    took = speed_up("power spectra", partial(describing, Composite([PowerSpectrum()])), None, 0.04)
    transform = partial(torch.fft.rfftn, orbitals.to(DEVICE), dim=(1, 2, 3))
    figures.add("power spectra, against the FFT", took / timed(transform, DEVICE), "FFTs", 2)
    speed_up("default features", partial(describing, FROM_DENSITIES), 50)


def from_files(root: Path) -> None:
    training = koopnet.load_dataset("water8", FROM_DENSITIES).split(10)[0]

    def predicting(device: torch.device) -> Callable[[], object]:
        model = koopnet.train(training, device=str(device))
        return lambda: model.predict(koopnet.read(root)[0])

    speed_up("files to α", predicting, None, 0.5)


def fitting(orbitals: int) -> None:
    data = noisy_liquid(orbitals)
    for name, learner in LEARNERS.items():
        work_on = partial(lambda one, device: partial(one.fit, data.to(device)), learner)
        speed_up(f"{name}, {orbitals:,} orbitals", work_on, None if name == "ridge" else 20)


def agreement() -> None:
    """The whole loop on the bundled liquid: the features, the fit and the prediction."""
    snapshots, levels = koopnet.read("water8")[:6], []
    for device in map(str, (CPU, DEVICE)):
        data = koopnet.featurize(snapshots, None, Resources(device, cache=False))
        training, test = data.split(3)
        predictions = koopnet.train(training, device=device).estimate(test)
        levels.append(torch.cat([p.eigenvalues for p in predictions]))
    error = 1000 * float((levels[0] - levels[1]).abs().max())
    figures.add("largest difference of a level", error, "meV", 0.1)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", default="cuda")
    parser.add_argument("--orbitals", type=int, default=192)
    parser.add_argument("--points", type=int, default=108)
    parser.add_argument("--labels", type=int, default=100_000)
    options = parser.parse_args()
    DEVICE, figures = pick_device(options.device), Figures("device")
    agreement()
    with tempfile.TemporaryDirectory() as scratch:
        write_run(Path(scratch), options.orbitals, options.points, SIDE)
        from_memory(koopnet.read(scratch)[0])
        from_files(Path(scratch))
    fitting(options.labels)
