"""The corpus' crystals, by structure type. The numbers are rough, and a few are hypothetical.

An entry is a formula, the lattice constants in Å, and any free coordinates. The formula has the
elements in the order of the type's sites. A number before a site says which element takes it, if
that is not the next one.
"""

import re
from fractions import Fraction
from typing import NamedTuple

import numpy as np
from ase import Atoms
from ase.spacegroup import crystal

from experiments.geometries.magnets import MAGNETS, rock_salt


class Kind(NamedTuple):
    group: int
    sites: str
    entries: str
    setting: int = 1


KINDS = {
    "face-centred cubic": Kind(225, "0 0 0", "He 4.2, Ne 4.46, Ar 5.26, Kr 5.65, Xe 6.13"),
    "diamond": Kind(227, "0 0 0", "C 3.57, Si 5.43"),
    "zincblende": Kind(
        216,
        "0 0 0; 1/4 1/4 1/4",
        "SiC 4.36, BN 3.62, BP 4.54, BAs 4.78, AlP 5.46, AlAs 5.66, AlSb 6.14, GeC 4.6, BeS 4.87, "
        "BeSe 5.14, CdTe 6.48, InP 5.87, AgI 6.47, ZnS 5.41, GaP 5.45, CdSe 6.05, MgTe 6.42, "
        "SiGe 5.54, SnC 5.1, BSb 5.27, BeTe 5.62, ZnSe 5.67, CuCl 5.41, CuI 6.05, GaAs 5.6",
    ),
    "rock salt": Kind(
        225,
        "0 0 0; 1/2 1/2 1/2",
        "LiH 4.08, LiF 4.03, LiCl 5.13, LiBr 5.5, LiI 6.0, NaCl 5.64, KH 5.7, KCl 6.29, KBr 6.6, "
        "RbCl 6.58, MgO 4.21, CaO 4.81, CaS 5.69, CaSe 5.92, SrO 5.16, SrS 6.02, BaO 5.52, "
        "BaS 6.39, AgCl 5.55, PbS 6.2, YN 4.88, KF 5.35, RbI 7.34, NaF 4.63, NaH 4.89, CsH 6.38, "
        "MgS 5.2, CaTe 6.35, SrSe 6.24, BaTe 7.0, PbTe 6.55, AgBr 5.77, InCl 6.1, CsF 6.01",
    ),
    "caesium chloride": Kind(
        221, "0 0 0; 1/2 1/2 1/2", "CsCl 4.12, CsI 4.57, TlCl 3.84, TlBr 3.99, CsAu 4.26"
    ),
    "fluorite": Kind(
        225,
        "0 0 0; 1/4 1/4 1/4",
        "OLi2 4.62, SLi2 5.72, ZrO2 5.09, CaF2 5.46, SrCl2 6.98, OK2 6.44, SK2 7.39, TeLi2 6.5, "
        "CBe2 4.34, BaF2 6.2, PbF2 5.94, HfO2 5.08, CeO2 5.41, CdF2 5.39, ONa2 5.55",
    ),
    "rhenium trioxide": Kind(221, "0 0 0; 1/2 0 0", "ScF3 4.01, AlF3 3.6, WO3 3.83"),
    "cuprite": Kind(224, "1/4 1/4 1/4; 0 0 0", "Cu2O 4.27"),
    "pyrite": Kind(205, "0 0 0; x x x", "RuS2 5.61 .388, PtP2 5.70 .39, FeS2 5.42 .385"),
    "wurtzite": Kind(
        186,
        "1/3 2/3 0; 1/3 2/3 .378",
        "AlN 3.11 4.98, GaN 3.19 5.19, ZnO 3.25 5.21, BeO 2.70 4.38, CdS 4.14 6.75",
    ),
    "rutile": Kind(
        136,
        "0 0 0; .305 .305 0",
        "TiO2 4.59 2.96, SnO2 4.74 3.19, MgF2 4.62 3.05, CaCl2 6.38 4.19",
    ),
    "cadmium iodide": Kind(
        164,
        "0 0 0; 1/3 2/3 z",
        "CdI2 4.24 6.84 .25, PbI2 4.56 6.98 .265, SnS2 3.65 5.9 .25, ZrS2 3.66 5.83 .25, "
        "HfSe2 3.75 6.16 .256, PtS2 3.54 5.3 .23, CaI2 4.49 6.98 .25, GeI2 4.25 6.83 .25",
    ),
    "molybdenite 3R": Kind(
        160,
        "0 0 0; 0 0 .247; 2: 0 0 .419",
        "MoS2 3.17 18.4, WSe2 3.28 19.4, MoTe2 3.52 21.0",
    ),
    "germanium telluride": Kind(160, "0 0 0; 0 0 .47", "GeTe 4.17 10.7"),
    "selenium": Kind(152, "x 0 1/3", "Se 4.37 4.96 .225"),
    "cinnabar": Kind(152, ".72 0 1/3; .489 0 5/6", "HgS 4.15 9.5"),
    "litharge": Kind(129, "0 1/2 .237; 0 0 0", "PbO 3.97 5.02, SnO 3.80 5.0"),
    "lithium nitride": Kind(191, "0 0 1/2; 1: 1/3 2/3 0; 0 0 0", "Li3N 3.65 3.87"),
    "tetradymite": Kind(166, "0 0 .401; 0 0 0; 2: 0 0 .211", "Bi2Se3 4.14 28.6"),
    "calcium carbide": Kind(
        139, "0 0 0; 0 0 z", "CaC2 3.89 6.38 .403, BaO2 3.81 6.85 .391, XeF2 4.32 6.99 .286"
    ),
    "calomel": Kind(139, "0 0 .116; 0 0 .338", "HgCl 4.48 10.9"),
    "corundum": Kind(167, "0 0 .352; .306 0 1/4", "Al2O3 4.76 12.99, Rh2O3 5.13 13.85"),
    "quartz": Kind(154, ".47 0 2/3; .414 .267 .786", "SiO2 4.91 5.40, BeF2 4.73 5.18"),
    "germanium sulfide": Kind(
        62, ".122 1/4 .122; .85 1/4 .49", "GeS 10.47 3.64 4.30, SnSe 11.5 4.15 4.44"
    ),
    "iodine": Kind(64, "0 y z", "I 7.14 4.69 9.78 .154 .117, Cl 6.24 4.48 8.26 .117 .102"),
    "urea": Kind(
        113,
        "0 1/2 .326; 0 1/2 .595; .146 .646 .177; .258 .758 .283; 4: .144 .644 -.038",
        "CON2H4 5.565 4.684",
    ),
    "perovskite": Kind(
        221,
        "0 0 0; 1/2 1/2 1/2; 1/2 1/2 0",
        "CsSnI3 6.25, CsPbBr3 5.87, CsGeCl3 5.3, RbGeBr3 5.55, CsPbI3 6.29, KCaCl3 5.38, "
        "BaZrO3 4.19, SrTiO3 3.9, RbCaF3 4.45, BaLiH3 4.02, KTaO3 3.99, KNbO3 4.02, KMgF3 3.99, "
        "KZnF3 4.05, BaLiF3 3.99, CsCdCl3 5.23, LaAlO3 3.79, BaSnO3 4.12, SrHfO3 4.11, "
        "CaSiO3 3.57, BaZrS3 5.06, ClOLi3 3.91, BrOK3 5.15, AsNCa3 4.77, CsCaH3 4.62, "
        "TlCdF3 4.40, AgNbO3 3.96, SOAg3 4.6",
    ),
    "lead titanate": Kind(
        99, "0 0 0; 1/2 1/2 .538; 1/2 1/2 .112; 3: 1/2 0 .612", "PbTiO3 3.90 4.15"
    ),
    "lithium niobate": Kind(161, "0 0 .28; 0 0 0; .048 .343 .063", "LiNbO3 5.15 13.86"),
    "half-Heusler": Kind(
        216,
        "1/2 1/2 1/2; 0 0 0; 1/4 1/4 1/4",
        "LiAlSi 5.93, LiBeP 5.15, LiCdP 6.09, LiZnN 4.91, LiMgAs 6.18, LiCaAs 6.66, LiBC 4.1, "
        "ZrSnPt 6.34, NbSbRu 6.19, TaGeIr 5.97, TiSbCo 5.88, ZrSnNi 6.11, ScSbPt 6.31, "
        "ZrSbRh 6.26, TaSbOs 6.2, KYSi 6.9, LiYSi 6.5",
    ),
    "sodium ferrite": Kind(
        166,
        "0 0 0; 0 0 1/2; 0 0 z",
        "KYS2 4.02 21.9 .233, KLaSe2 4.39 22.8 .239, RbBiS2 4.16 22.9 .232, KScO2 3.22 18.3 .225, "
        "LiAlO2 2.80 14.2 .238, LiRhO2 3.02 14.2 .244, LiCoO2 2.82 14.05 .24, "
        "NaInO2 3.35 16.3 .231, SrZrN2 3.37 17.7 .227, AgBiS2 4.05 19.0 .25, "
        "BrNCa2 3.72 20.5 .226, TlYTe2 4.43 24.3 .24, KInS2 3.8 21.9 .233",
    ),
    "delafossite": Kind(
        166,
        "0 0 0; 0 0 1/2; 0 0 z",
        "CuAlO2 2.86 16.96 .11, AgAlO2 2.90 18.3 .113, AgYO2 3.52 18.6 .11, "
        "CuScO2 3.22 17.1 .107, AgTaN2 3.14 18.8 .11, CCaN2 3.69 14.7 .083, "
        "ICsCl2 5.24 12.2 .208, HNaF2 3.48 13.76 .083, AuLaO2 3.85 18.3 .109",
    ),
    "matlockite": Kind(
        129,
        "0 1/2 x; 0 0 0; 0 1/2 z",
        "BaFCl 4.39 7.23 .205 .647, PbFBr 4.19 7.59 .195 .65, BiOCl 3.89 7.35 .171 .646, "
        "LaOBr 4.16 7.36 .164 .635, YOCl 3.90 6.6 .18 .63, CaHCl 3.85 6.86 .146 .695, "
        "SrHI 4.37 8.45 .135 .68, ZrOS 3.64 6.4 .195 .63",
    ),
    "lithium hydroxide": Kind(129, "0 0 0; 0 1/2 .195; 0 1/2 .415", "LiOH 3.55 4.35"),
    "lanthanum oxysulfide": Kind(
        164,
        "1/3 2/3 x; 1/3 2/3 z; 0 0 0",
        "La2O2S 4.05 6.94 .279 .629, Y2O2S 3.78 6.59 .282 .631, P2Cd2Ba 4.40 7.56 .27 .63, "
        "N2Li2Zr 3.28 5.46 .23 .61, As2Be2Ca 3.9 6.7 .29 .63, Zr2N2S 3.6 6.41 .3 .64",
    ),
    "brucite": Kind(
        164,
        "0 0 0; 1/3 2/3 x; 1/3 2/3 z",
        "CaO2H2 3.59 4.91 .234 .43, CdO2H2 3.5 4.71 .24 .445, MgO2H2 3.15 4.77 .22 .42",
    ),
    "bismuth tellurohalide": Kind(156, "0 0 0; 2/3 1/3 .747; 1/3 2/3 .308", "BiTeI 4.34 6.85"),
    "bismuth oxyselenide": Kind(139, "0 0 .352; 0 1/2 1/4; 0 0 0", "Bi2O2Se 3.89 12.2"),
    "calcite": Kind(
        167,
        "0 0 0; 0 0 1/4; x 0 1/4",
        "CaCO3 4.99 17.06 .257, LiNO3 4.69 15.2 .266, ScBO3 4.75 15.26 .291, "
        "InBO3 4.82 15.44 .286, ZnCO3 4.65 15.03 .276",
    ),
    "chalcopyrite": Kind(
        122,
        "0 0 0; 0 0 1/2; x 1/4 1/8",
        "CdSiP2 5.68 10.43 .297, ZnGeP2 5.46 10.7 .258, CuAlS2 5.33 10.44 .255, "
        "AgAlSe2 5.96 10.75 .28, AgInS2 5.88 11.2 .25, LiAlTe2 6.36 11.7 .27, "
        "BeSiN2 4.1 8.36 .25, LiPN2 4.58 7.12 .33, BeSiAs2 5.35 10.6 .24, LiBO2 4.2 6.51 .343, "
        "LiGaS2 5.6 9.9 .27, MgSiN2 4.6 8.1 .32",
    ),
    "boron phosphate": Kind(
        82,
        "0 1/2 1/4; 0 0 0; x y z",
        "BPO4 4.34 6.64 .138 .26 .131, BeSO4 4.49 6.9 .128 .245 .125, "
        "AlAsO4 4.8 7.2 .16 .24 .135",
    ),
    "thiogallate": Kind(
        82,
        "0 0 0; 0 0 1/2; 2: 0 1/2 1/4; .27 .26 .137",
        "CdAl2S4 5.55 10.1, HgIn2Te4 6.2 12.4",
    ),
    "scheelite": Kind(
        88,
        "0 1/4 5/8; 0 1/4 1/8; x y z",
        "CaWO4 5.24 11.37 .15 .009 .21, PbMoO4 5.43 12.1 .143 .016 .205, "
        "KReO4 5.68 12.7 .135 .03 .198, YLiF4 5.16 10.74 .165 -.032 .206, "
        "KIO4 5.73 12.6 .135 .03 .203",
        setting=2,
    ),
    "zircon": Kind(
        141,
        "0 3/4 1/8; 0 1/4 3/8; 0 y z",
        "ZrSiO4 6.6 5.98 .066 .195, YVO4 7.12 6.29 .067 .201, ScPO4 6.57 5.79 .069 .208, "
        "CaCrO4 7.22 6.29 .075 .208",
        setting=2,
    ),
    "potassium chloroplatinate": Kind(
        225,
        "1/4 1/4 1/4; 0 0 0; x 0 0",
        "K2PtCl6 9.75 .238, K2SiF6 8.13 .207, Cs2SnCl6 10.35 .234, Rb2TeCl6 10.45 .242, "
        "Cs2ZrCl6 10.43 .235, Ca2RuH6 7.22 .239, Sr2OsH6 7.63 .226, Ca2FeH6 7.04 .23",
    ),
    "potassium chloropalladite": Kind(123, "0 1/2 1/2; 0 0 0; .231 .231 0", "K2PdCl4 7.07 4.11"),
    "elpasolite": Kind(
        225,
        "1/4 1/4 1/4; 1/2 1/2 1/2; 0 0 0; x 0 0",
        "Cs2AgBiCl6 10.78 .249, Cs2LiYCl6 10.49 .25, K2LiAlF6 7.87 .23, Ba2CaWO6 8.39 .23, "
        "Cs2AgInCl6 10.47 .24",
    ),
    "sulvanite": Kind(215, "1/2 0 0; 0 0 0; x x x", "Cu3TaS4 5.51 .245"),
    "thallium thiovanadate": Kind(
        217, "0 1/2 1/2; 0 0 0; x x x", "Tl3VS4 7.51 .167, Tl3TaSe4 7.88 .175"
    ),
    "ammonium chloride": Kind(
        215, "0 0 0; x x x; 1/2 1/2 1/2", "NH4Cl 3.87 .154, PH4Br 4.3 .19"
    ),
    "borohydride": Kind(
        216, "1/2 1/2 1/2; 0 0 0; x x x", "KBH4 6.72 .105, CsAlH4 7.6 .124, RbClO4 7.7 .109"
    ),
}  # fmt: skip

# Ferromagnets of those types, with the moment of their metal.
FERROMAGNETS = [
    ("potassium chloroplatinate", "K2ReCl6 9.84 .239", "Re", 3),
    ("potassium chloroplatinate", "K2MnF6 8.28 .217", "Mn", 3),
    ("potassium chloroplatinate", "K2TcBr6 10.37 .241", "Tc", 3),
    ("elpasolite", "Cs2LiMoCl6 10.15 .243", "Mo", 3),
    ("cadmium iodide", "MnCl2 3.71 5.86 .235", "Mn", 5),
    ("cadmium iodide", "VBr2 3.8 6.2 .245", "V", 3),
    ("cadmium iodide", "NiCl2 3.48 5.8 .235", "Ni", 2),
    ("sodium ferrite", "LiCrO2 2.9 14.4 .241", "Cr", 3),
]


def crystals() -> dict[str, Atoms]:
    """Each one's primitive cell."""
    entries = ((kind, entry) for kind in KINDS.values() for entry in kind.entries.split(", "))
    return {entry.split()[0]: _built(kind, entry) for kind, entry in entries}


def magnets() -> dict[str, Atoms]:
    found = {"MnO": MAGNETS["MnO"].atoms, "NiO": rock_salt("Ni", 4.17, 2)}
    for kind, entry, metal, moment in FERROMAGNETS:
        found[entry.split()[0]] = atoms = _built(KINDS[kind], entry)
        atoms.set_initial_magnetic_moments(moment * (atoms.symbols == metal))
    return found


def _built(kind: Kind, entry: str) -> Atoms:
    formula, *words = entry.split()
    numbers, free = [float(word) for word in words], sorted(set(re.findall("[xyz]", kind.sites)))
    lengths = numbers[: len(numbers) - len(free)]
    values = dict(zip(free, numbers[len(lengths) :], strict=True))
    elements, symbols, sites, count = re.findall("[A-Z][a-z]?", formula), [], [], 0
    for site in kind.sites.split("; "):
        again, _, place = site.rpartition(": ")
        count += not again
        symbols.append(elements[int(again or count) - 1])
        sites.append([values[x] if x in values else float(Fraction(x)) for x in place.split()])
    angles = [90, 90, 120 if 143 <= kind.group <= 194 else 90]
    cellpar = np.r_[lengths[:1] * (3 - len(lengths)), lengths, angles]
    options = {"spacegroup": kind.group, "setting": kind.setting, "primitive_cell": True}
    atoms = crystal(symbols, sites, cellpar=cellpar, **options)
    return Atoms(atoms.numbers, atoms.positions, cell=atoms.cell, pbc=True)
