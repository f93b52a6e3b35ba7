import contextlib
import shutil

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

import koopnet
from koopnet import KoopnetError, KoopnetWarning
from koopnet.descriptors import SelfHartree
from koopnet.io.iotk import read_density
from koopnet.io.koopmans.alpha_files import read_alphas, write_alphas

ORBITAL = "real_space_orb_density.occ.0.00002.dat"


def last(run, name):
    """The file of that name in the last trial calculation."""
    return max(run.glob(f"*/*screening*/*/01-ki/**/{name}"))


@pytest.mark.parametrize("name", ["h2o-orthorhombic", "o2-spin-polarized"])
def test_eigenvalues_match_those_that_kcp_printed(runs, expected, name):
    (snapshot,) = koopnet.read(runs / name)
    reference = expected(name)[snapshot.name]
    assert snapshot.alphas.tolist() == reference["alphas"]
    assert snapshot.spin[snapshot.occupied].bincount().tolist() == reference["n_occupied"]
    np.testing.assert_allclose(
        snapshot.hamiltonian.eigenvalues(snapshot.alphas),
        reference["eigenvalues_eV"],
        rtol=0,
        atol=1e-4,
    )


def test_bundled_molecules_match_kcp(molecules, expected):
    for data, reference in zip(
        molecules.by_snapshot(), expected("h2o-trajectory").values(), strict=True
    ):
        eigenvalues = data.snapshots[0].hamiltonian.eigenvalues(data.alphas)
        np.testing.assert_allclose(eigenvalues, reference["eigenvalues_eV"], rtol=0, atol=1e-4)


@pytest.mark.parametrize(("name", "weight"), [("h2o-orthorhombic", 2), ("o2-spin-polarized", 1)])
def test_occupied_orbitals_add_up_to_the_total_density(runs, name, weight):
    (s,) = koopnet.read(runs / name / "01-koopmans-dscf")
    total = weight * sum(
        density for density, filled in zip(s.orbital_densities, s.occupied, strict=True) if filled
    )
    torch.testing.assert_close(total, s.total_density, rtol=0, atol=1e-3)


def test_axes_and_units_agree_with_pp_x(runs):
    (s,), (plotted,) = (
        koopnet.read(runs / "h2o-orthorhombic"),
        koopnet.read(runs / "h2o-wannier90/xsf"),
    )
    np.testing.assert_allclose(s.atoms.positions, plotted.atoms.positions, atol=1e-6)
    torch.testing.assert_close(s.total_density, plotted.total_density, rtol=0, atol=0.02)


def test_predictions_are_not_taken_for_labels(runs):
    assert koopnet.read(runs / "h2o-unlabelled")[0].alphas is None


def test_xml_densities_equal_binary_ones(copy_of):
    run = copy_of("h2o-orthorhombic")
    before, path = koopnet.read(run)[0].orbital_densities[1], last(run, ORBITAL)
    planes = [
        f"<z.{k + 1}>{' '.join(map(repr, p.T.flatten().tolist()))}</z.{k + 1}>"
        for k, p in enumerate(read_density(path).unbind(2))
    ]
    path.with_suffix(".xml").write_text(
        '<Root><EFFECTIVE-POTENTIAL><INFO nr1="27" nr2="32" nr3="36"/>'
        f"{''.join(planes)}</EFFECTIVE-POTENTIAL></Root>"
    )
    path.unlink()
    torch.testing.assert_close(koopnet.read(run)[0].orbital_densities[1], before)


def test_a_binary_of_the_same_size_as_the_last_is_still_checked(runs, tmp_path):
    data = last(runs / "h2o-orthorhombic", ORBITAL).read_bytes()
    (path := tmp_path / "density.dat").write_bytes(data)
    values = read_density(path).permute(2, 1, 0).flatten()
    turned = data.replace(b'nr1="27" nr2="32"', b'nr1="32" nr2="27"')
    path.write_bytes(turned)
    assert torch.equal(read_density(path), values.view(36, 27, 32).permute(2, 1, 0))
    path.write_bytes(turned.replace(b"<z.12 ", b"<z.13 "))
    with pytest.raises(KoopnetError, match="plane 12 is missing"):
        read_density(path)


@pytest.mark.parametrize("name", ["h2o-orthorhombic", "o2-spin-polarized"])
def test_alpha_files_are_written_as_koopmans_writes_them(runs, name, tmp_path):
    (s,) = koopnet.read(runs / name)
    write_alphas(tmp_path, s.alphas, s.occupied, s.spin)
    for original in (runs / name).glob("*/*ki_final/file_alpharef*"):
        assert (tmp_path / original.name).read_text().split() == original.read_text().split()
    assert read_alphas(tmp_path, s.occupied.repeat(1 if s.spin.any() else 2))[
        : len(s.alphas)
    ].equal(s.alphas)


def test_long_runs_sort_by_number_whatever_their_links(runs, tmp_path):
    source = runs / "h2o-orthorhombic/01-koopmans-dscf"
    names = [f"{n:02d}-koopmans-dscf-snapshot-{n}-of-101" for n in (9, 10, 99, 100, 101)]
    for name in names:
        (tmp_path / "run [1]" / name).mkdir(parents=True)
        for step in source.iterdir():
            (tmp_path / "run [1]" / name / step.name).symlink_to(step)
    (tmp_path / "run [1]/latest").symlink_to(names[-1])
    (tmp_path / "run [1]/dangling").symlink_to("nowhere")
    assert [s.name for s in koopnet.read(tmp_path / "run [1]")] == names


def test_unfinished_snapshots_are_named_and_skipped_only_on_request(copy_of):
    run = copy_of("h2o-orthorhombic")
    shutil.copytree(
        run / "01-koopmans-dscf", run / "02-koopmans-dscf", ignore=shutil.ignore_patterns("*_final")
    )
    (run / "03-koopmans-dscf").mkdir()
    with pytest.raises(KoopnetError, match=r"02-koopmans-dscf.*03-koopmans-dscf.*skip_unfinished"):
        koopnet.read(run)
    with pytest.warns(KoopnetWarning, match="02-koopmans-dscf"):
        assert len(koopnet.read(run, skip_unfinished=True)) == 1


@pytest.mark.parametrize(
    ("archive", "name"),
    [
        *(("h2o-workflows", name) for name in ("two-iterations", "chosen-orbitals", "pkipz")),
        ("h2o-koopmans-1.0", "snapshot_1"),
    ],
)
def test_other_workflows_and_versions(runs, expected, archive, name):
    (s,), kcp = koopnet.read(runs / archive / name), expected(archive)[name]
    assert s.alphas.tolist() == kcp["alphas"]
    assert (s.computed.nonzero().flatten() + 1).tolist() == kcp["computed"]
    np.testing.assert_allclose(
        s.hamiltonian.eigenvalues(s.alphas), kcp["eigenvalues_eV"], atol=1e-4
    )
    assert s.convention.eps_inf == 1.15


def test_the_predictions_of_version_1_0_are_no_labels(runs, expected):
    first, second = koopnet.read(runs / "h2o-koopmans-1.0")
    assert (bool(first.computed.all()), second.alphas, bool(second.computed.any())) == (
        True,
        None,
        False,
    )
    kcp = expected("h2o-koopmans-1.0")["snapshot_2"]
    np.testing.assert_allclose(
        second.hamiltonian.eigenvalues(kcp["alphas"]), kcp["eigenvalues_eV"], atol=1e-4
    )


def test_a_run_without_screening_has_its_own_message(runs):
    with pytest.raises(KoopnetError, match=r"calculate_alpha: false.*orbital_groups"):
        koopnet.read(runs / "h2o-workflows/no-screening")
    with pytest.warns(KoopnetWarning, match="leaving out no-screening"):
        assert len(koopnet.read(runs / "h2o-workflows")) == 3


def test_copies_are_no_labels_and_give_no_error_in_the_eigenvalues(runs):
    data = koopnet.load_dataset(runs / "h2o-workflows/chosen-orbitals", SelfHartree())
    assert data.alphas.isfinite().tolist() == [True, False, False, True, True, False]
    other = koopnet.load_dataset(runs / "h2o-orthorhombic", SelfHartree())
    metrics = koopnet.evaluate(koopnet.train(other, koopnet.models.Average()), data)
    assert metrics["alpha"]["mae"] == pytest.approx(
        (data.alphas - other.alphas.mean()).abs().nanmean()
    )
    assert "eigenvalues_meV" not in metrics


def test_copies_on_equivalent_orbitals_are_exact(runs, tmp_path):
    """The cell twice over, as a k-point grid of 2 × 1 × 1 gives it."""
    (s,) = koopnet.read(runs / "h2o-orthorhombic")
    halves = [torch.cat([d, 0 * d]) for d in s.orbital_densities[:4]]
    blocks = [torch.block_diag(b[0], b[0]) for b in (s.hamiltonian.dft, s.hamiltonian.correction)]
    twice = koopnet.Snapshot(
        "twice",
        s.atoms.repeat((2, 1, 1)),
        s.total_density.repeat(2, 1, 1),
        halves + [half.roll(27, 0) for half in halves],
        [True] * 8,
        alphas=s.alphas[:4].repeat(2),
        computed=[False] * 4 + [True] * 4,
        hamiltonian=koopnet.KIHamiltonian(blocks[:1], blocks[1:]),
    )
    koopnet.data.save_dataset(koopnet.featurize([twice], SelfHartree()), tmp_path / "twice.h5")
    data = koopnet.load_dataset(tmp_path / "twice.h5")
    assert len(data.labelled()) == 4
    model = koopnet.train(koopnet.featurize([s], SelfHartree()), koopnet.models.Average())
    assert data.exact_alphas().equal(s.alphas[:4].repeat(2))
    # The levels' reference is that of all eight α, although only four were computed.
    (guess,) = model.estimate(data)
    misses = guess.eigenvalues - twice.hamiltonian.eigenvalues(twice.alphas)
    error = koopnet.evaluate(model, data)["eigenvalues_meV"]["mae"]
    assert error == pytest.approx(1000 * float(misses.abs().mean()))
    assert guess.with_labels().alphas.equal(twice.alphas)


def test_a_run_of_all_functionals_is_read_for_ki(copy_of):
    run = copy_of("h2o-orthorhombic")
    for name in ("02-koopmans-dscf-pkipz", "03-koopmans-dscf-kipz"):
        shutil.copytree(run / "01-koopmans-dscf", run / name)
    (run / "01-koopmans-dscf").rename(run / "01-koopmans-dscf-ki")
    with pytest.warns(KoopnetWarning, match="all functionals"):
        assert [s.name for s in koopnet.read(run)] == ["01-koopmans-dscf-ki"]


def test_other_runs_that_stop_short_say_why(copy_of):
    run = copy_of("h2o-orthorhombic")
    trial, final = last(run, "ki.cpi"), run / "01-koopmans-dscf/03-ki_final"
    trial.write_text(
        trial.read_text().replace("do_outerloop_empty = .false.", "do_outerloop_empty = .true.")
    )
    with pytest.warns(KoopnetWarning, match="minimizes its empty orbitals"):
        koopnet.read(run)
    shutil.rmtree(trial.parent / "TMP-CP")
    with pytest.raises(KoopnetError, match="keep_tmpdirs"):
        koopnet.read(run)
    (final / "ki_final.cpi").rename(final / "ki_final_ml.cpi")
    final.rename(final.with_name("03-ki_final_ml"))
    with pytest.raises(KoopnetError, match="unfinished"):
        koopnet.read(run)


def test_a_kipz_run_has_no_eigenvalues(copy_of):
    path = last(run := copy_of("h2o-orthorhombic"), "ki.cpi")
    path.write_text(path.read_text().replace("'nki'", "'nkipz'"))
    with pytest.warns(KoopnetWarning, match="KIPZ"):
        assert koopnet.read(run)[0].hamiltonian is None


BOMB = (
    b'<?xml version="1.0"?><!DOCTYPE a [<!ENTITY b SYSTEM "secret">]><a type="real" size="1">'
    b"&b;</a>"
)


@pytest.mark.parametrize(
    ("name", "damage", "message"),
    [
        (ORBITAL, lambda data: data[:100_000], "truncated"),
        (ORBITAL, lambda data: b"", "damaged"),
        (
            ORBITAL,
            lambda data: data[:0x17B] + np.float64("nan").tobytes() + data[0x183:],
            "not finite",
        ),
        (
            ORBITAL,
            lambda data: data.replace(
                b'nr1="27" nr2="32" nr3="36"/>',
                b'nr1="999"nr2="999"nr3="99"/>'.replace(b'"n', b'" n')[:28],
            ),
            "truncated|limit|fit",
        ),
        (ORBITAL, None, "no such file"),
        ("charge-density.dat", lambda data: data[:-5], "truncated"),
        ("hamiltonian1.xml", lambda data: data[:500], "damaged"),
        ("hamiltonian01.xml", lambda data: BOMB, "never expands"),
        ("hamiltonian_emp1.xml", None, "no such file"),
        ("data-file.xml", lambda data: data[:3000], "damaged"),
        ("file_alpharef.txt", lambda data: data[:-30], "announces 8"),
        ("file_alpharef.txt", lambda data: b"1\n1 0.6 1.0\n", "1 values for 8"),
        (
            "ki.cpi",
            lambda data: data.replace(b"nbnd             = 6", b"nbnd = 999999999"),
            "limits",
        ),
    ],
)
def test_damage_is_named(copy_of, cli, tmp_path, name, damage, message):
    path = last(run := copy_of("h2o-orthorhombic"), name)
    path.write_bytes(damage(path.read_bytes())) if damage else path.unlink()
    with pytest.raises(KoopnetError, match=f"{name}.*({message})"):
        koopnet.load_dataset(run, koopnet.PowerSpectrum(2, 1))
    assert (
        name
        in cli("train", f"data.path={run}", "descriptor=monopoles", "output=out", fails=True).err
    )
    assert not (tmp_path / "out").exists()


@given(
    edits=st.lists(
        st.tuples(st.integers(0, 0x180) | st.integers(7200, 7500), st.integers(0, 255)), max_size=4
    ),
    cut=st.integers(0, 400),
)
def test_the_binary_reader_gives_the_right_shape_or_a_short_error(runs, tmp_path, edits, cut):
    data = bytearray(last(runs / "h2o-orthorhombic", ORBITAL).read_bytes())
    for position, value in edits:
        data[position] = value
    (tmp_path / "fuzzed.dat").write_bytes(data[: len(data) - cut])
    with contextlib.suppress(KoopnetError):
        assert read_density(tmp_path / "fuzzed.dat").shape == (27, 32, 36)
