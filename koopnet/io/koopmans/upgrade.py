"""An input of ``koopmans`` 1.0 or 1.1, reworded for version 1.2."""

import copy
import re
from typing import Any

from koopnet.io.koopmans_settings import Input, block_of
from koopnet.runtime.errors import warn

# They steer the old engine, or kcw.x, and change no ΔSCF.
_GONE = {
    "workflow": ("from_scratch", "keep_tmpdirs"),
    "calculator_parameters": ("kc_ham", "kc_screen", "wann2kc"),
}
_SITES = {"fsite": "fractional_site", "csite": "cartesian_site"}
_SG15 = {"sg15": "1.2/PBE/SR", "sg15_v1.2": "1.2/PBE/SR", "sg15_v1.0": "1.0/PBE/SR"}
_SG15 |= {"sg15_relativistic": "1.0/PBE/FR", "sg15_relativistic_v1.0": "1.0/PBE/FR"}
_DOJO = r"pseudo_dojo_(standard|stringent)(_v0\.4\.1)?"
_DOJO_FUNCTIONALS = {"lda": "LDA", "pbe": "PBE", "pbesol": "PBEsol"}


def upgraded(content: Input) -> Input:
    """A copy. An input of version 1.2 stays as it is."""
    result = copy.deepcopy(content)
    for name, keys in _GONE.items():
        for key in keys:
            block_of(result, name).pop(key, None)
    if w90 := block_of(result, "calculator_parameters", "w90"):
        result["calculator_parameters"]["w90"] = _with_new_sites(w90)
    workflow = result["workflow"]
    if library := _library(workflow):
        workflow["pseudo_library"] = library
    else:
        warn(
            "the run took its pseudopotentials from a pseudo_directory, which koopmans 1.2 cannot. "
            "Add them with `koopmans pseudos install`, and name that pseudo_library in the run's "
            "input."
        )
    return result


def _with_new_sites(value: Any) -> Any:
    """Projections lie in lists of lists, for one spin or for both."""
    if isinstance(value, dict):
        return {_SITES.get(key, key): _with_new_sites(item) for key, item in value.items()}
    return list(map(_with_new_sites, value)) if isinstance(value, list) else value


def _library(workflow: dict[str, Any]) -> str | None:
    """Version 1.2's name for the same files."""
    if not (name := workflow.get("pseudo_library")) and workflow.get("pseudo_directory"):
        return None
    name = str(name or "sg15")
    if match := re.fullmatch(_DOJO, name):
        functional = _DOJO_FUNCTIONALS.get(str(workflow.get("base_functional", "pbe")).lower())
        return f"PseudoDojo/0.4/{functional}/SR/{match[1]}/upf"
    return f"SG15/{_SG15[name]}" if name in _SG15 else name
