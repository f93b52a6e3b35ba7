"""Everything that follows ``device``, on a stand-in for a GPU and on CUDA where there is one."""

import contextlib
import threading

import numpy as np
import pytest
import torch
from ase import Atoms
from cases import LEARNERS, needs_cuda
from oracles import CELLS, gaussians
from second_device import SecondDevice

import koopnet
from koopnet import KoopnetError, descriptors, models
from koopnet.core.densities import LazySequence, batches
from koopnet.core.equivalence import Translations
from koopnet.data import Resources
from koopnet.numerics.supercell import Supercell
from koopnet.runtime import devices

DESCRIPTORS = {
    name: getattr(descriptors, name)
    for name in (
        *("PowerSpectrum", "Monopoles", "FieldFeatures", "MediumFeatures", "SelfHartree"),
        *("SpinDensity", "Polarization", "FrozenShifts"),
    )
}


@pytest.fixture(params=["meta", pytest.param("cuda", marks=needs_cuda)])
def device(request, monkeypatch):
    if request.param == "meta":
        for module in (koopnet.data.featurization, models.model):
            monkeypatch.setattr(module, "pick_device", torch.device)
        monkeypatch.setitem(
            torch.optim.Adam._init_group.__globals__, "_device_dtype_check_for_fused", id
        )
    with SecondDevice() if request.param == "meta" else contextlib.nullcontext():
        yield request.param


def blobs(count, cell=CELLS["orthorhombic"], points=12):
    """An open shell of so many Gaussian orbitals, stacked in one tensor."""
    sites = np.random.default_rng(0).random((count, 1, 3)) @ cell
    grids = torch.stack([gaussians(cell, (points,) * 3, site, [0.9]) for site in sites])
    spin = torch.arange(count) > count // 2
    return koopnet.Snapshot("", Atoms(cell=cell), grids.sum(0), grids, [True] * count, spin=spin)


def test_the_stand_in_fails_on_a_tensor_that_is_left_behind():
    with SecondDevice() as counts:
        there = torch.arange(3.0).to("meta")
        assert (there * torch.tensor(2.0))[[0, 2]].tolist() == [0, 4]
        assert (counts.copies, counts.waits) == (2, 1)
        with pytest.raises(AssertionError, match="mixes"):
            there + torch.ones(3)
        with pytest.raises(AssertionError, match="mixes"):
            torch.ones(3)[there.long()]
        with pytest.raises((TypeError, RuntimeError)):
            there.numpy()


def repeated(s, copies):
    """Twice the cell. With ``copies``, it says which orbitals are translations of others."""
    sizes, mesh = s.spin.bincount().tolist(), Supercell((2, 1, 1))
    translations = Translations.by_cells(mesh, sizes)
    own = [torch.cat([n, 0 * n]) for n in s.orbital_densities]
    grids = [translations.moved(own[kind], i) for i, kind in enumerate(translations.kinds)]
    options = {"spin": s.spin[translations.kinds], "translations": translations if copies else None}
    return koopnet.Snapshot(
        "", s.atoms * (2, 1, 1), sum(grids), grids, [True] * len(grids), **options
    )


@pytest.mark.parametrize("name", DESCRIPTORS)
def test_translated_copies_get_the_features_of_their_originals(device, name):
    there = DESCRIPTORS[name]().describe(crystal := repeated(blobs(3), copies=True), device)
    originals, kinds, _ = crystal.translations
    assert there.device.type == device
    here = DESCRIPTORS[name]().describe(repeated(blobs(3), copies=False))[originals][kinds]
    torch.testing.assert_close(there.cpu(), here, rtol=0, atol=1e-4 * float(here.abs().max()))


@pytest.mark.parametrize("name", DESCRIPTORS)
def test_descriptors_give_the_cpus_features(device, runs, name):
    (snapshot,), descriptor = koopnet.read(runs / "o2-spin-polarized"), DESCRIPTORS[name]()
    there, here = (descriptor.describe(snapshot, where) for where in (device, "cpu"))
    assert there.device.type == device
    error = (1e-4 if name == "Polarization" else 1e-8) * here.abs().max()
    torch.testing.assert_close(there.cpu(), here, rtol=0, atol=float(error))


@pytest.mark.parametrize("name", DESCRIPTORS)
@pytest.mark.parametrize("cell", ["orthorhombic", "fcc"])
def test_more_orbitals_take_no_more_launches_copies_or_waits(name, cell):
    def counted(count):
        snapshot = blobs(count, CELLS[cell])
        with SecondDevice() as counts:
            DESCRIPTORS[name]().describe(snapshot, "meta")
        return counts.launches, counts.copies, counts.waits

    counted(6)  # builds the tables
    assert counted(6) == counted(46)


@pytest.mark.parametrize("name", [*DESCRIPTORS][:5])
def test_more_batches_take_no_more_waits_and_float32_stays_float32(name):
    snapshot = blobs(6, 3 * CELLS["orthorhombic"], 72)

    def waits(batch_bytes):
        with SecondDevice() as counts:
            found = DESCRIPTORS[name]().describe(snapshot, "meta", torch.float32, batch_bytes)
        assert found.dtype == torch.float32
        return counts.waits

    assert waits(1) == waits(1e9) <= 1


def test_float64_stays_off_a_device_that_lacks_it(monkeypatch):
    monkeypatch.setattr(devices, "widest_float", lambda device: torch.float32)
    with SecondDevice() as counts:
        for name in DESCRIPTORS.keys() - {"FrozenShifts"}:
            DESCRIPTORS[name]().describe(blobs(4), "meta", torch.float32)
    assert not counts.dtypes & {torch.float64, torch.complex128}


@pytest.mark.parametrize("name", LEARNERS)
@pytest.mark.filterwarnings("ignore:the model was trained on")
def test_learners_give_the_cpus_levels(device, name):
    learner = LEARNERS[name]()
    training, test = koopnet.load_dataset("h2o-kcp", learner.descriptor()).split(5)
    there, here = (koopnet.train(training, learner, where) for where in (device, "cpu"))
    assert {value.device.type for value in there.learner.state.values()} == {device}
    pairs = [(there, here)]
    if learner.can_save:
        there.save("there.safetensors")
        here.save("here.safetensors")
        pairs += [(koopnet.load_model("there.safetensors"), there)]
        pairs += [(koopnet.load_model("here.safetensors", device), here)]
    for index, both in enumerate(pairs):
        ours, theirs = (model.estimate(test)[-1] for model in both)
        # Training in float32 magnifies any difference in rounding.
        error = 0.02 if (name, index, device) == ("mlp", 0, "cuda") else 1e-4
        torch.testing.assert_close(ours.eigenvalues, theirs.eigenvalues, rtol=0, atol=error)
        torch.testing.assert_close(ours.std, theirs.std, rtol=100 * error, atol=0)
        torch.testing.assert_close(ours.novelty, theirs.novelty, rtol=0.01, atol=0.01)


def test_the_network_trains_on_the_device(device):
    data = koopnet.load_dataset("benchmark").split(30)[0]
    learner = models.RelaxationNetwork(width=8, repeats=2, epochs=2)
    there, here = (koopnet.train(data, learner, d, trust="all") for d in (device, "cpu"))
    torch.testing.assert_close(there.predict(data), here.predict(data), rtol=0, atol=1e-4)


@pytest.mark.filterwarnings("ignore:the model was trained on")
def test_the_way_from_files_to_gap_errors(device, runs, molecules):
    def errors(where):
        test = koopnet.load_dataset(runs / "h2o-orthorhombic", None, Resources(where, cache=False))
        curve = koopnet.learning_curve(models.Ridge(), molecules, test, [5], where)
        metrics = koopnet.evaluate(koopnet.train(molecules, device=where), test)
        return curve.gap_meV_mae[0], metrics["gap_meV"]["mae"]

    assert errors(device) == pytest.approx(errors("cpu"), abs=0.1)


def test_batches_fit_the_memory_that_is_free(monkeypatch):
    def size(free):
        monkeypatch.setattr(torch.cuda, "mem_get_info", lambda device: (free, 80e9))
        return devices.batch_size(1e7, torch.device("cuda"), 1)

    monkeypatch.setattr(torch.cuda, "memory_stats", lambda device: {})
    assert size(1e8) == 1 < size(2e9) < size(8e9) < 8e9 / 1e7 / 20


def test_the_next_batch_is_read_while_this_one_is_in_use():
    asked = [threading.Event() for _ in range(8)]

    def load(index):
        asked[index].set()
        return torch.full((2, 2, 2), float(index))

    each = batches(LazySequence(load, 8), torch.zeros(2, 2, 2), batch_bytes=64)
    assert next(each)[:, 0, 0, 0].tolist() == [0, 1]
    assert asked[3].wait(30)
    assert not asked[5].is_set()
    assert torch.cat(list(each))[:, 0, 0, 0].tolist() == [2, 3, 4, 5, 6, 7]


@pytest.mark.parametrize("name", ["cpu:", "cpu:1", "cpu:00", "cpu:²", "cuda:-1", "auto:0", "gpu"])
def test_a_device_that_is_not_there_gets_a_short_error(name):
    with pytest.raises(KoopnetError, match="device="):
        devices.pick_device(name)
