"""Meta tensors hold no values, so code that synchronizes with them fails."""

import pytest
import torch
from oracles import CELLS
from test_descriptors import each_descriptor, molecule
from test_learners import LEARNERS
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import koopnet
from koopnet import KoopnetError, models
from koopnet.core.devices import pick_device, widest_float
from koopnet.descriptors.base import stream
from koopnet.engine.response.tiled import TiledSusceptibility

needs_cuda = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")


class Watch(TorchDispatchMode):
    """Counts the operations that involve both devices, and notes the dtypes on the meta one."""

    def __init__(self):
        super().__init__()
        self.transfers, self.dtypes = 0, set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        tensors = [
            t for t in tree_leaves([args, kwargs, result]) if isinstance(t, torch.Tensor) and t.ndim
        ]
        self.dtypes |= {t.dtype for t in tensors if t.is_meta}
        if len({t.device for t in tensors}) > 1:
            assert function is torch.ops.aten._to_copy.default, function
            self.transfers += 1
        return result


@each_descriptor
@pytest.mark.parametrize(("name", "points"), [("orthorhombic", 96), ("fcc", 12)])
def test_descriptors_stay_on_their_device(descriptor, name, points):
    def watched(count):
        grids = torch.empty(count, points, points, points, device="meta")
        with Watch() as watch:
            (result,) = stream(
                [descriptor], grids, grids[0], torch.tensor(CELLS[name]) * 1.5, None, batch_bytes=1
            )
        assert (result.device.type, result.dtype) == ("meta", torch.float32)
        assert not watch.dtypes & {torch.float64, torch.complex128}  # which MPS lacks
        return watch.transfers

    watched(1)  # builds the tables
    assert watched(1) == watched(3)


def susceptibility(device):
    torch.manual_seed(0)
    return TiledSusceptibility(
        torch.randn(7, 12**3) / 40,
        torch.arange(7.0),
        3,
        (12, 12, 12),
        0.1,
        1e-5,
        torch.device(device),
    )


def test_the_response_stays_on_its_device():
    chi, potentials = susceptibility("meta"), torch.empty(40, 12**3, device="meta")
    with Watch() as watch:
        assert chi.densities(chi.matrix_elements(potentials)).is_meta
    assert watch.transfers == 0
    assert torch.float64 not in watch.dtypes


@pytest.mark.parametrize(
    "name", ["ridge", "kernel_ridge", "bayesian", "mlp", "average", "self_hartree"]
)
def test_learners_predict_on_their_device(molecules, name):
    learner = LEARNERS[name]().fit(molecules)
    learner.load_state({key: value.to("meta") for key, value in learner.state.items()})
    data = molecules.to(torch.device("meta"))
    with Watch() as watch:
        assert learner.predict(data).is_meta
        assert (covariance := learner.covariance(data)) is None or covariance.is_meta
    assert watch.transfers == 0


def test_mps_gets_float32_and_no_closed_form_learner(monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    assert widest_float(pick_device("mps")) == torch.float32
    assert models.model.device_for(models.Ridge(), "mps").type == "cpu"
    assert models.model.device_for(models.MLP(), "mps").type == "mps"


@pytest.mark.parametrize(
    ("name", "message"), [("cuda:99", "not available"), ("cpuu", "Did you mean 'cpu'")]
)
def test_unknown_devices(name, message):
    with pytest.raises(KoopnetError, match=message):
        pick_device(name)


@needs_cuda
@each_descriptor
@pytest.mark.parametrize("name", ["orthorhombic", "fcc"])
def test_descriptors_on_cuda(descriptor, name):
    inputs = molecule(CELLS[name], (20, 21, 24))
    torch.testing.assert_close(descriptor(*(x.cuda() for x in inputs)).cpu(), descriptor(*inputs))


@needs_cuda
@pytest.mark.parametrize("name", LEARNERS)
def test_learners_on_cuda(molecules, name):
    cpu, cuda = (
        koopnet.train(molecules, LEARNERS[name](), device).predict(molecules)
        for device in ("cpu", "cuda")
    )
    torch.testing.assert_close(cuda, cpu, rtol=0, atol=2e-3 if "mlp" in name else 1e-5)


@needs_cuda
def test_the_engine_on_cuda():
    from ase.build import molecule as built

    from koopnet.engine.calculation import Calculation
    from koopnet.engine.settings import EngineSettings

    cpu, cuda = (
        Calculation(built("H2O"), EngineSettings(vacuum=3), device).run().alphas
        for device in ("cpu", "cuda")
    )
    torch.testing.assert_close(cuda, cpu, rtol=0, atol=5e-4)
