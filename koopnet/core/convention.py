"""What a code means by α, which the engine must know to reproduce it."""

import re
from dataclasses import dataclass

from koopnet.runtime.errors import check_number

# The names that Quantum ESPRESSO prints, and users write.
_FUNCTIONALS = {
    "pbe": ("PBE", "SLA PW PBE PBE", "SLA PW PBX PBC"),
    "pbesol": ("PBESOL", "SLA PW PSX PSC"),
    "lda": ("LDA", "PZ", "PW", "SLA PZ NOGX NOGC", "SLA PW NOGX NOGC", "SLA PZ", "SLA PW"),
}


@dataclass(frozen=True)
class Convention:
    """The defaults are those of the built-in engine and of kcw.x.

    Attributes:
        functional: The base functional.
        periodic: False for a molecule whose images were taken out of the Hartree term.
        image_correction: Whether α holds the Makov-Payne term.
        eps_inf: The ε∞ in that term, if it is known.
        minimum_image: Whether the unscreened potential takes the nearest image's 1/r, as in kcp.x,
            and not the periodic kernel with a Madelung term.
        numerics: The numerical settings that α depends on, such as ``40 Ry``, if they are known.
    """

    functional: str = "pbe"
    periodic: bool = True
    image_correction: bool = True
    eps_inf: float | None = None
    minimum_image: bool = False
    numerics: str | None = None

    def __post_init__(self) -> None:
        if self.eps_inf is not None:
            check_number("eps_inf", self.eps_inf, 1, 1e4)


def functional_name(text: str) -> str:
    """The engine's name for a functional, or the text itself if the engine has none."""
    words = " ".join(re.findall(r"[A-Z0-9]+", text.upper()))
    return next((name for name, spellings in _FUNCTIONALS.items() if words in spellings), text)
