import json
import shutil
import sys

import h5py
import pytest
import safetensors.torch
import torch
from conftest import DATA
from torch.utils.data import DataLoader

import koopnet
from koopnet import KoopnetError, KoopnetWarning
from koopnet.data import Resources, save_dataset
from koopnet.descriptors import Monopoles

FROZEN = DATA / "format-1"


def test_a_data_loader_gives_batches(liquid):
    batch = next(iter(DataLoader(liquid.split(1)[1], batch_size=50)))
    assert batch["features"].equal(liquid.features[48:98])
    assert batch["alphas"].equal(liquid.alphas[48:98])
    assert batch["snapshot"].tolist() == [0] * 48 + [1] * 2


def test_splits_keep_snapshots_whole(liquid):
    training, test = liquid.split(3)
    assert (len(training), len(test)) == (3 * 48, 17 * 48)
    assert test.snapshots[0].name == "snapshot-0004"
    assert len(liquid.split(20)[1].snapshots) == 0


@pytest.mark.parametrize("index", [0, 13])
def test_the_bundled_liquid_features_follow_from_its_densities(liquid, index):
    fresh, stored = koopnet.featurize([koopnet.read("water8")[index]]), liquid.select([index])
    assert fresh.parts == stored.parts
    assert ((fresh.features - stored.features).abs() < 1e-3 * liquid.features.std(0) + 1e-9).all()
    assert fresh.alphas.equal(stored.alphas)


def test_the_bundled_kcp_features_follow_from_their_densities(molecules, runs):
    fresh = koopnet.load_dataset(runs / "h2o-unlabelled")
    order = [0, 2, 1, 3, 4, 5]  # this run lists the two lone pairs the other way round
    torch.testing.assert_close(fresh.features[order], molecules.features[:6], rtol=1e-3, atol=1e-5)


def test_other_settings_need_densities(liquid):
    assert koopnet.load_dataset("water8", koopnet.PowerSpectrum()).features.equal(
        liquid.features[:, :546]
    )
    assert koopnet.load_dataset("water8", Monopoles(2)).features.shape == (960, 4)
    with pytest.raises(KoopnetError, match=r"h2o-kcp.*Monopoles\(n_max=2.* is needed"):
        koopnet.load_dataset("h2o-kcp", Monopoles(2))


class Counting(Monopoles):
    calls = 0

    def bind(self, total_density, cell):
        Counting.calls += 1
        return super().bind(total_density, cell)


def test_the_cache_goes_by_content_and_settings(copy_of, runs, tmp_path):
    def computes(path, n_max=2):
        before = Counting.calls
        assert koopnet.load_dataset(path, Counting(n_max)).features.shape == (6, 2 * n_max)
        return Counting.calls > before

    moved = copy_of("h2o-orthorhombic")
    assert [computes(runs / "h2o-orthorhombic"), computes(moved), computes(moved, 3)] == [
        True,
        False,
        True,
    ]
    first, second = sorted(moved.glob("**/02-iteration-2/**/*occ.0*"))[:2]
    shutil.copy(first, second)
    assert computes(moved)
    for damage in (lambda data: data[:50], lambda data: data[:-3] + b"abc"):
        for entry in tmp_path.glob("cache/*/*"):
            entry.write_bytes(damage(entry.read_bytes()))
        assert [computes(moved), computes(moved)] == [True, False]


def test_an_unusable_cache_stops_nothing(runs, tmp_path):
    (tmp_path / "file").touch()
    with pytest.warns(KoopnetWarning, match="cannot write to the cache"):
        assert (
            len(
                koopnet.load_dataset(
                    runs / "h2o-orthorhombic", Monopoles(), Resources(cache="file")
                )
            )
            == 6
        )


def test_a_dataset_survives_a_round_trip(runs):
    data = koopnet.load_dataset(runs / "o2-spin-polarized", Monopoles())
    save_dataset(data, "features.h5")
    again = koopnet.load_dataset("features.h5")
    torch.testing.assert_close(again[slice(None)], data[slice(None)], rtol=0, atol=0)
    assert (
        again.snapshots[0]
        .hamiltonian.eigenvalues(data.alphas)
        .equal(data.snapshots[0].hamiltonian.eigenvalues(data.alphas))
    )


def test_files_of_format_1_still_open():
    reference = json.loads((FROZEN / "expected.json").read_text())
    (snapshot,), data = koopnet.read(FROZEN / "run"), koopnet.load_dataset(FROZEN / "features.h5")
    assert snapshot.hamiltonian.eigenvalues(snapshot.alphas).tolist() == pytest.approx(
        reference["eigenvalues"]
    )
    assert data.alphas.equal(snapshot.alphas)
    for name, predicted in reference["predictions"].items():
        model = koopnet.load_model(FROZEN / f"{name}.safetensors")
        for source in (snapshot, data):
            assert model.predict(source).tolist() == pytest.approx(predicted, abs=1e-4)


def test_files_of_format_2_still_open():
    folder = DATA / "format-2"
    reference, (snapshot,) = (
        json.loads((folder / "expected.json").read_text()),
        koopnet.read(folder / "run"),
    )
    assert snapshot.hamiltonian.eigenvalues(snapshot.alphas).tolist() == pytest.approx(
        reference["eigenvalues"]
    )
    assert snapshot.response.dielectric.diag().tolist() == pytest.approx(reference["dielectric"])
    data, fresh = (
        koopnet.load_dataset(folder / "features.h5"),
        koopnet.featurize([snapshot], Monopoles()),
    )
    torch.testing.assert_close(data.features, fresh.features, rtol=1e-4, atol=1e-6)
    torch.testing.assert_close(data.unrelaxed, fresh.unrelaxed)
    assert data.snapshots[0].material.formula == "H2"


def test_checkpoints_of_format_2_still_open():
    reference = json.loads((DATA / "format-2/checkpoints.json").read_text())
    for name, (alphas, stds) in reference.items():
        model = koopnet.load_model(DATA / f"format-2/{name}.safetensors")
        (p,) = model.estimate(koopnet.load_dataset("h2o-kcp", model.descriptor).select([9]))
        assert p.alphas.tolist() == pytest.approx(alphas, abs=1e-5)
        assert p.std.tolist() == pytest.approx(stds, rel=1e-3)


@pytest.mark.parametrize("version", [2, 3])
def test_the_learners_that_changed_keep_their_stored_predictions(version):
    folder = DATA / f"format-{version}"
    for name, entry in json.loads((folder / "liquid-checkpoints.json").read_text()).items():
        koopnet.load_model(folder / f"{name}.safetensors").save("again.safetensors")
        model = koopnet.load_model("again.safetensors")
        (p,) = model.estimate(koopnet.load_dataset(entry["data"]).select([7]))
        assert p.alphas[::4].tolist() == pytest.approx(entry["alphas"], abs=1e-6)
        assert p.std[::4].tolist() == pytest.approx(entry["stds"], rel=1e-3)


def test_an_orbital_keeps_its_level_in_any_part_of_a_dataset(liquid):
    rows = torch.arange(len(liquid))[7::5]
    save_dataset(liquid.rows(rows), "part.h5")
    blocks = liquid.snapshots[0].hamiltonian.dft
    assert liquid.levels()[7] == pytest.approx(blocks[0][7, 7] - blocks[0].diag().mean())
    assert koopnet.load_dataset("part.h5").levels().equal(liquid.levels()[rows])


@pytest.mark.parametrize(
    "name", [*(f"crystal-{v}" for v in (1, 2, 3, "3-exchange", 5, 6)), "format-6", "format-7"]
)
def test_a_calculation_of_each_format_still_opens(name):
    folder = DATA / name
    reference, (snapshot,) = (
        json.loads((folder / "expected.json").read_text()),
        koopnet.read(folder),
    )
    assert snapshot.hamiltonian.eigenvalues(snapshot.alphas).tolist() == pytest.approx(
        reference["eigenvalues"], abs=1e-4
    )
    assert [float(d.max()) for d in snapshot.orbital_densities] == pytest.approx(
        reference["peaks"], rel=1e-3
    )


def rewrite_header(source, target, change):
    with safetensors.safe_open(source, "pt") as file:
        header = json.loads(file.metadata()["koopnet"])
    change(header)
    safetensors.torch.save_file(
        safetensors.torch.load_file(source), target, {"koopnet": json.dumps(header)}
    )


def test_newer_formats_are_refused_with_advice(tmp_path):
    folder = shutil.copytree(FROZEN, tmp_path / "frozen")
    with h5py.File(folder / "features.h5", "r+") as file:
        file.attrs["format_version"] = 99
    rewrite_header(
        FROZEN / "ridge.safetensors",
        folder / "new.safetensors",
        lambda h: h.update(format_version=99),
    )
    manifest = folder / "run/run.json"
    manifest.write_text(manifest.read_text().replace('"format_version": 1', '"format_version": 99'))
    for load, name in [
        (koopnet.load_dataset, "features.h5"),
        (koopnet.load_model, "new.safetensors"),
        (koopnet.read, "run"),
    ]:
        with pytest.raises(KoopnetError, match=f"{name}.*version 99.*Upgrade"):
            load(folder / name)


@pytest.mark.parametrize(
    ("load", "name"),
    [(koopnet.load_dataset, "features.h5"), (koopnet.load_model, "ridge.safetensors")],
)
@pytest.mark.parametrize("damage", [lambda d: d[: len(d) // 2], lambda d: b"", lambda d: b"text"])
def test_damaged_files_are_named(tmp_path, load, name, damage):
    (tmp_path / name).write_bytes(damage((FROZEN / name).read_bytes()))
    with pytest.raises(KoopnetError, match=f"{name}: damaged"):
        load(name)


@pytest.mark.parametrize(
    ("replacement", "message"),
    [
        (lambda file: file.__setitem__("alphas", h5py.ExternalLink("other.h5", "x")), "link"),
        (lambda file: file.create_dataset("alphas", (10**12,), "f8", chunks=True), "does not hold"),
        (lambda file: file.create_dataset("alphas", data=[0.5] * 6), "checksum"),
    ],
)
def test_a_dataset_is_not_taken_on_trust(replacement, message):
    with h5py.File(shutil.copy(FROZEN / "features.h5", "."), "r+") as file:
        del file["alphas"]
        replacement(file)
    with pytest.raises(KoopnetError, match=message):
        koopnet.load_dataset("features.h5")


PLUGIN = """
import koopnet

class Mine(koopnet.models.Ridge):
    pass
"""


def test_a_checkpoint_imports_nothing_unless_allowed(cli, tmp_path, monkeypatch):
    (tmp_path / "theirs.py").write_text(PLUGIN)
    monkeypatch.syspath_prepend(tmp_path)
    rewrite_header(
        FROZEN / "ridge.safetensors",
        "a.safetensors",
        lambda h: h["learner"].update(_target_="theirs.Mine"),
    )
    command = ["predict", "checkpoint=a.safetensors", f"data.path={FROZEN / 'features.h5'}"]
    assert "allow=[theirs]" in cli(*command, fails=True).err
    assert "theirs" not in sys.modules
    assert "α comes from Mine" in cli(*command, "allow=[theirs]").out


def test_an_engine_run_names_no_file_for_pyscf_to_open(tmp_path):
    path = shutil.copytree(FROZEN / "run", tmp_path / "run") / "snapshots/snapshot-0001.safetensors"
    for change in ({"basis": {"O": "basis.py"}}, {"pseudo": "pseudo.py"}):
        rewrite_header(
            FROZEN / path.relative_to(tmp_path), path, lambda header, c=change: header.update(c)
        )
        with pytest.raises(KoopnetError, match=path.name):
            koopnet.read("run")
