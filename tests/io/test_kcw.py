"""Real runs of kcw.x: of koopmans with HDF5 and version 7.5, and `diamond` by hand with 7.4.1."""

import os
import re
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from edits import edit_json

import koopnet
from koopnet import KoopnetError, KoopnetWarning
from koopnet.engine.other_codes.along_path import hamiltonians_along
from koopnet.io.kcw.run import run_behind
from koopnet.numerics.fourier import FourierGrid
from koopnet.numerics.grid import coulomb_kernel, madelung, volume
from koopnet.numerics.units import BOHR

CRYSTALS = ["si", "lih", "nitrogen", "diamond"]

# The two small runs have few empty functions, and no frozen window.
pytestmark = pytest.mark.filterwarnings("ignore:the empty Wannier functions")


def printed(run, kind):
    texts = (path.read_text() for path in [*run.rglob("*.kho"), *run.glob("*.ham.log")])
    rows = (row for text in texts for row in re.findall(rf"(?m)^ {{10}}{kind}  (.*)", text))
    return sorted(float(word) for row in rows for word in row.split())


def used_alphas(snapshot):
    return run_behind(snapshot).used_alphas()[snapshot.translations.kinds]


def reword(path, old, new):
    text = path.read_text()
    assert old in text
    path.write_text(text.replace(old, new))


@pytest.mark.parametrize("name", CRYSTALS)
def test_the_eigenvalues_are_those_that_kcw_printed(runs, name):
    (snapshot,) = koopnet.read(run := runs / "dfpt" / name)
    for kind, scale in (("KS", 0), ("KI", 1)):
        levels = snapshot.hamiltonian.eigenvalues(scale * used_alphas(snapshot))
        np.testing.assert_allclose(levels.sort().values, printed(run, kind), atol=2e-4)


@pytest.mark.parametrize("name", CRYSTALS)
def test_the_densities_have_kcws_self_hartree_energies_and_add_up(runs, name):
    (snapshot,) = koopnet.read(run := runs / "dfpt" / name)
    files = sorted(path for path in run.rglob("sh.txt") if not path.is_symlink())
    theirs = [float(x) for path in files for x in re.findall(r"\((.*),", path.read_text())]
    cell, ours = snapshot.cell / BOHR, []
    for index in snapshot.translations.originals.tolist():
        density = BOHR**3 * snapshot.orbital_densities[index]
        spectrum = torch.fft.rfftn(density) * coulomb_kernel(FourierGrid(cell, density.shape).g2)
        potential = torch.fft.irfftn(spectrum, density.shape)
        ours.append(float(volume(cell) * (density * potential).mean()) + madelung(cell))
    np.testing.assert_allclose(ours, theirs, atol=2e-5)
    if name == "si":  # the others have the density of another mesh, or a more symmetric one
        filled = sum(snapshot.orbital_densities[i] for i in snapshot.occupied.nonzero()[:, 0])
        assert snapshot.total_density.dist(2 * filled) < 1e-3 * filled.norm()


@pytest.mark.filterwarnings("error::koopnet.KoopnetWarning")
def test_empty_functions_that_miss_the_band_edge_are_told(runs):
    koopnet.read(runs / "dfpt/si")
    (output,) = (runs / "dfpt/lih").glob("*/*/*.w2ko")
    rows = {kind: re.findall(rf"{kind} +(-.*)", output.read_text()) for kind in ("WANN", "PWSCF")}
    ours, theirs = (min(float(row.split()[2]) for row in own) for own in rows.values())
    with pytest.warns(KoopnetWarning, match=f"{ours - theirs:.1f} eV too wide"):
        koopnet.read(runs / "dfpt/lih")


def test_a_copy_is_no_label(runs):
    (silicon,), (diamond,) = (koopnet.read(runs / "dfpt" / name) for name in ("si", "diamond"))
    assert silicon.computed.nonzero()[:, 0].tolist() == [3, 32]
    assert silicon.exact_alphas.tolist() == [0.17770883] * 32 + [0.04137368] * 32
    assert (silicon.source, silicon.convention.eps_inf) == ("kcw.x/PBE", 12.7)
    assert diamond.computed.nonzero()[:, 0].tolist() == [0, 2]
    assert diamond.alphas.tolist() == [0.20592944, 0.20592944, 0.17369645, 0.20592944] * 3


def test_guesses_are_no_alphas_and_the_input_gives_eps_inf(runs):
    (snapshot,) = koopnet.read(runs / "dfpt/nitrogen")
    assert snapshot.alphas is None
    assert snapshot.convention.eps_inf == 1.8
    assert snapshot.hamiltonian.sizes == [8, 2, 2, 6]
    assert snapshot.spin.tolist() == [0] * 10 + [1] * 8


def test_before_screening_eps_inf_comes_from_its_input_or_the_tensor(copy_of):
    (run := copy_of("dfpt/diamond")).joinpath("C.screen.log").unlink()
    assert koopnet.read(run)[0].convention.eps_inf == 5.7
    (run / "eps.dat").write_text("4 0 0\n0 4 0\n0 0 4\n")
    assert koopnet.read(run)[0].convention.eps_inf == 4
    (run / "eps.dat").unlink()
    reword(run / "C.screen.in", "eps_inf=5.7,", "")
    with pytest.warns(KoopnetWarning, match="no eps_inf"):
        assert not koopnet.read(run)[0].convention.image_correction
    (run / "C.screen.in").unlink()
    convention = koopnet.read(run)[0].convention
    assert (convention.image_correction, convention.eps_inf) == (True, None)


def test_bands_that_are_solved_anew_are_kcws_at_its_own_points(copy_of, with_pseudos):
    (snapshot,) = koopnet.read(with_pseudos(copy_of("dfpt/si")))
    run, whole = snapshot.plane_waves, snapshot.hamiltonian
    along = hamiltonians_along(run, whole, run.supercell.k_points)
    alphas = snapshot.alphas[snapshot.translations.originals]
    ours = torch.cat([own.eigenvalues(alphas) for own in along]).sort().values
    torch.testing.assert_close(
        ours[:38], whole.eigenvalues(snapshot.alphas)[:38], rtol=0, atol=0.01
    )


def test_between_those_points_silicon_has_its_valley(copy_of, with_pseudos):
    """It lies 85% of the way to X and 0.14 eV below it, which the run's mesh knows nothing of."""
    (snapshot,) = koopnet.read(with_pseudos(copy_of("dfpt/si")))
    points = torch.tensor([0.7, 0.85, 1]).double().outer(torch.tensor([0.5, 0, 0.5]).double())
    along = hamiltonians_along(snapshot.plane_waves, snapshot.hamiltonian, points)
    before, valley, at_x = (float(own.eigenvalues(torch.zeros(8))[4]) for own in along)
    assert before > valley == pytest.approx(at_x - 0.14, abs=0.03)


def test_without_a_ham_step_the_pseudopotentials_give_the_hamiltonian(copy_of, with_pseudos):
    (whole,) = koopnet.read(run := copy_of("dfpt/lih"))
    alphas = used_alphas(whole)
    shutil.rmtree(*run.glob("*/*ham"))
    with pytest.warns(KoopnetWarning, match="no eigenvalues until"):
        assert koopnet.read(run)[0].hamiltonian is None
    (early,) = koopnet.read(with_pseudos(run))
    ours, theirs = (snapshot.hamiltonian.eigenvalues(alphas) for snapshot in (early, whole))
    torch.testing.assert_close(ours, theirs, rtol=0, atol=1e-3)


def test_a_folder_of_runs_is_a_trajectory_even_if_they_were_moved(runs):
    for name, source in (("10", "diamond"), ("9", "lih")):
        shutil.copytree(runs / "dfpt" / source, Path("md", name))
    for log in Path("md/10").glob("C.*.[lo][ou]?"):
        reword(log, "./out/diamond.save", "/gone/diamond.save")
    first, second = koopnet.read("md")
    assert (first.name, second.name) == ("9/01-koopmans-dfpt", "10")
    assert second.computed.sum() == 2


def test_runs_that_shared_an_outdir_are_refused_and_a_copy_keeps_its_own(copy_of):
    original = copy_of("dfpt/diamond")
    for log in original.glob("C.*.[lo][ou]?"):
        reword(log, "./out/diamond.save", f"{original}/out/diamond.save")
    for name in ("md/1", "md/2"):
        shutil.copytree(original, name, ignore=shutil.ignore_patterns("out"))
    with pytest.raises(KoopnetError, match="only the last"):
        koopnet.read("md")
    shutil.copytree(original, "copy")
    (original / "out/kcw/wfc_wann_up_ik2.dat").unlink()
    assert koopnet.read("copy")[0].centers.isfinite().all()


def test_labels_that_did_not_converge_or_are_stale_are_told(copy_of, runs):
    run = copy_of("dfpt/diamond")
    shutil.copy(runs / "dfpt/unconverged.txt", run / "C.screen.log")
    with pytest.warns(KoopnetWarning, match="of earlier Wannier functions"):
        assert koopnet.read(run)[0].alphas is None
    (run / "out/kcw/sh.txt").unlink()
    faults = [origin.fault for origin in koopnet.read(run)[0].origins.values()]
    assert ["did not converge" in fault for fault in faults] == [True, True]
    reword(run / "C.screen.log", "JOB DONE", "")
    with pytest.warns(KoopnetWarning, match="has not ended"):
        assert koopnet.read(run)[0].alphas is None


def test_a_hamiltonian_that_another_step_overwrote_is_not_taken(copy_of):
    reword(copy_of("dfpt/diamond") / "diamond.kcw_hr_occ.dat", "    1    1    ", "    1    1    1")
    with pytest.raises(KoopnetError, match=r"kcw_hr_occ\.dat: damaged"):
        koopnet.read("diamond")
    (step,) = copy_of("dfpt/lih").glob("*/*ham")
    text = (step / "kcw_ham.kho").read_text()
    (step / "kcw_ham.kho").write_text(re.sub(r"(KI\[2nd\].*\(ev\):).*", r"\1 1.0 2.0", text))
    with pytest.warns(KoopnetWarning, match="no eigenvalues until"):
        assert koopnet.read("lih")[0].hamiltonian is None


def test_a_run_without_the_term_at_q_0_says_so(copy_of):
    run = copy_of("dfpt/lih")
    for output in [*run.rglob("*.w2ko"), *run.rglob("*.kho")]:
        output.write_text(re.sub(r"(l_vcut +=\s+)T", r"\1F", output.read_text()))
    edit_json(run / "in.json", workflow={"gb_correction": False})
    with pytest.warns(KoopnetWarning, match="gb_correction"):
        assert "without l_vcut" in koopnet.read(run)[0].convention.numerics


def test_a_molecule_has_densities_and_labels(runs):
    with pytest.warns(KoopnetWarning, match="molecule"):
        (snapshot,) = koopnet.read(runs / "dfpt/h2")
    assert snapshot.labels.tolist() == [0.80652224, 1.03352136]
    assert snapshot.centers[0].tolist() == pytest.approx([2.5, 2.5, 2.75], abs=1e-3)
    assert not snapshot.atoms.pbc.any()


def _cut(path):
    os.truncate(path, path.stat().st_size - 100)


SCHEMA = "out/diamond.save/data-file-schema.xml"
FAULTS = {
    "noncollinear": lambda run: reword(run / SCHEMA, "<noncolin>false", "<noncolin>true"),
    "not of one run": lambda run: reword(run / SCHEMA, "<lsda>true", "<lsda>false"),
    r"ik2\.dat: truncated": lambda run: _cut(run / "out/kcw/wfc_wann_up_ik2.dat"),
    r"ik3\.hdf5: no such file": lambda run: (run / "out/kcw/wfc_wann_up_ik3.dat").unlink(),
    "k-point is not": lambda run: shutil.copy(*sorted(run.glob("out/kcw/wfc*"))[1:]),
    r"schema\.xml: damaged": lambda run: _cut(run / SCHEMA),
    r"C_u\.mat: no such file": lambda run: (run / "C_u.mat").unlink(),
    r"C_u\.mat: damaged": lambda run: _cut(run / "C_u.mat"),
    "is gone": lambda run: shutil.rmtree(run / "out"),
    "differ in l_vcut": lambda run: reword(run / "C.ham.log", "l_vcut      ", "no_l_vcut   "),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_fault_is_named(copy_of, cause):
    FAULTS[cause](run := copy_of("dfpt/diamond"))
    with pytest.raises(KoopnetError, match=cause):
        koopnet.read(run)[0].orbital_densities[0]


def test_a_magnet_needs_both_spins(copy_of):
    for folder in copy_of("dfpt/nitrogen").glob("*/*spin_2"):
        shutil.rmtree(folder)
    with pytest.raises(KoopnetError, match="only one of its two spins"):
        koopnet.read("nitrogen")


def test_the_aiida_version_is_refused_with_what_it_lacks(cli):
    for name in ("inputs", "outputs"):
        Path("si/02-dfpt/01-wann2kc", name).mkdir(parents=True)
    error = cli("screen", "data.path=si", fails=True).err
    assert "AiiDA" in error
    assert "densities" in error


def test_two_workflows_with_one_ground_state_are_two_runs(runs):
    for name, eps_inf in (("a", 3.0), ("b", 9.0)):
        shutil.copytree(runs / "dfpt/lih", f"both/{name}")
        edit_json(Path(f"both/{name}/in.json"), workflow={"eps_inf": eps_inf})
    assert [snapshot.convention.eps_inf for snapshot in koopnet.read("both")] == [3, 9]


def test_a_functional_that_only_contains_the_ldas_name_is_another(copy_of):
    run = copy_of("dfpt/diamond")
    reword(run / SCHEMA, "<functional>PBE", "<functional>SLA PZ B88 P86")
    assert koopnet.read(run)[0].plane_waves.xc is None


def test_a_ground_state_alone_is_pointed_to_bands(runs):
    shutil.copytree(runs / "dfpt/diamond/out/diamond.save", "scf/out/diamond.save")
    with pytest.raises(KoopnetError, match=r"koopnet bands structure=.*schema\.xml"):
        koopnet.read("scf")
