"""New steps of kcw.x on a run's own Wannier functions, which leave that run's files as they are."""

from collections.abc import Mapping, Sequence
from shlex import quote
from typing import NamedTuple

from torch import Tensor

from koopnet.io.kcw.hamiltonian import seed_of
from koopnet.io.kcw.run import KcwRun
from koopnet.io.koopmans.alpha_files import NAMES, alpha_text

# All of kcw.x's switches, but for those that choose the orbitals or the k-points of a step.
_FLAGS = {
    "control": "kcw_at_ks read_unitary_matrix lrpa io_sp io_real_space irr_bz use_wct",
    "wannier": "have_empty has_disentangle check_ks",
    "screen": "fix_orb",
    "ham": "qp_symm kipz_corr use_ws_distance l_alpha_corr on_site_only",
}
_CYCLE = {"tr2": 1e-14, "niter": 33, "nmix": 4}
_OF_WANNIER90 = ("_u.mat", "_centres.xyz", "_emp_u.mat", "_emp_u_dis.mat", "_emp_centres.xyz")
# Only what kcw.x reads is linked, and it writes beside the links. Without a density for each q,
# it would go on with that of free atoms.
_LINKS = """
  from={outdir} save={save}
  mkdir -p TMP/kcw
  ln -sf "$from/$save" TMP/
  for file in "$from"/kcw/wfc_wann* "$from"/kcw/qlist* "$from"/kcw/sh.txt "$from"/kcw/sym_*; do
    if [ -e "$file" ]; then ln -sf "$file" TMP/kcw/; fi
  done
  for q in "$from"/kcw/q[0-9]*; do
    here="TMP/kcw/${{q##*/}}"
    mkdir -p "$here/$save"
    ln -sf "$q"/rhowann* "$here/"
    cp "$from/$save"/charge-density.* "$here/$save/"
  done
"""


class Task(NamedTuple):
    """The texts of a folder's ``files``, its input first, and the shell's ``commands`` in it."""

    files: dict[str, str]
    commands: str


def screening(run: KcwRun, orbitals: Sequence[int], eps_inf: float | None, repeats: bool) -> Task:
    """The screening step for ``orbitals`` of one cell.

    One that ``repeats`` a suspect step mixes more gently.
    """
    files, first, stated = {}, 0, run.stated("screen")
    cycle = {key: type(usual)(stated.get(key, usual)) for key, usual in _CYCLE.items()}
    cycle |= {"alpha_mix": stated["alpha_mix"]} if "alpha_mix" in stated else {}
    cycle["tr2"] = min(cycle["tr2"], _CYCLE["tr2"])
    for spin, count in zip(run.spins, run.sizes, strict=True):
        for index in (i - first for i in orbitals if first <= i < first + count):
            own = {"i_orb": index + 1, "eps_inf": eps_inf or 1.0, **cycle}
            own |= {"alpha_mix": 0.3, "nmix": 8} if repeats else {}
            files[spin, f"screen_{index + 1}.in"] = _input(run, spin, "screen", own)
        first += count
    return _task(run, files)


def hamiltonian(run: KcwRun, alphas: Tensor) -> Task:
    """The ``ham`` step with one cell's ``alphas``."""
    files = {}
    for spin, own in zip(run.spins, alphas.split(run.sizes), strict=True):
        files[spin, "ham.in"] = _input(run, spin, "ham", {"do_bands": False, "write_hr": True})
        files[spin, NAMES[True]] = alpha_text(own.tolist())
    return _task(run, files)


def _task(run: KcwRun, files: Mapping[tuple[int, str], str]) -> Task:
    """Two spins get a folder each."""
    folders = {spin: f"spin_{spin + 1}/" * (len(run.spins) > 1) for spin, _ in files}
    parts = []
    for spin, folder in folders.items():
        outdir, seed = run.layout.outdirs[spin].absolute(), seed_of(run.layout.steps[spin])
        script = _LINKS.format(outdir=quote(str(outdir)), save=quote(run.layout.save.name))
        for suffix in _OF_WANNIER90:
            if seed and (source := seed.with_name(seed.name + suffix).absolute()).exists():
                script += f"  ln -sf {quote(str(source))} wannier90{suffix}\n"
        for name in (name for own, name in files if own == spin and name.endswith(".in")):
            output = name.replace(".in", ".out")
            script += f"  $PARA_PREFIX kcw.x -in {name} > {output}\n"
        parts.append(f"(cd ./{folder}{script})" if folder else script)
    return Task(
        {folders[spin] + name: text for (spin, name), text in files.items()}, "; ".join(parts)
    )


def _input(run: KcwRun, spin: int, kind: str, own: Mapping[str, object]) -> str:
    step, n = run.layout.steps[spin][-1], run.save.n_occupied[spin]
    stated = run.stated("screen") | run.stated(kind) | {"have_empty": step.flag("have_empty")}
    stated["has_disentangle"] = step.flag("has_disentangle")  # the two spins may differ in these
    lists: dict[str, dict[str, object]] = {
        name: {flag: stated[flag] for flag in _FLAGS[name].split() if flag in stated}
        for name in ("control", "wannier", kind)
    }
    lists[kind] |= own
    lists["control"] |= {f"mp{i}": size for i, size in enumerate(run.mesh.repeats, start=1)}
    lists["control"] |= {
        "l_vcut": run.settings.flag("l_vcut"),
        "calculation": kind,
        "prefix": run.layout.save.stem,
        "outdir": "TMP/",
        "spin_component": spin + 1,
        "assume_isolated": "none" if step.periodic else "mt",
    }
    empty = run.sizes[run.spins.index(spin)] - n
    lists["wannier"] |= {"seedname": "wannier90", "num_wann_occ": n, "num_wann_emp": empty}
    if step.flag("kcw_at_ks"):
        del lists["wannier"]
    blocks = (
        f"&{name}\n" + "".join(f"  {key} = {_fortran(v)}\n" for key, v in entries.items()) + "/\n"
        for name, entries in lists.items()
    )
    return "koopnet\n" + "".join(blocks)


def _fortran(value: object) -> str:
    return f".{value}.".lower() if isinstance(value, bool) else repr(value)
