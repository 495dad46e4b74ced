"""The unit of a density, such as `g²/Hz`, and its conversion to a model's units."""

import math
import re
from typing import NamedTuple

from jaxqo.errors import OptionError

STANDARD_GRAVITY = 9.80665  # In m/s².
_POUND_FORCE = 0.45359237 * STANDARD_GRAVITY
LENGTHS = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "in": 0.0254, "ft": 0.3048}
FORCES = {"N": 1.0, "kN": 1e3, "MN": 1e6, "mN": 1e-3, "uN": 1e-6}
FORCES |= {"lbf": _POUND_FORCE, "kip": 1e3 * _POUND_FORCE}
FREQUENCIES = {"Hz": 2 * math.pi, "kHz": 2e3 * math.pi, "rad/s": 1.0}  # In rad/s.
_IMPERIAL = ("in", "ft", "lbf", "kip")


class Unit(NamedTuple):
    """The unit of the signal itself.

    Attributes:
        name: In its usual spelling.
        quantity: What it measures, or `"other"` for a unit that is never converted.
        size: In SI units.
        length_power: The power of the length in it.
        force: The unit of force in it, if any.
    """

    name: str
    quantity: str
    size: float = 1.0
    length_power: int = 0
    force: str | None = None


class DensityUnit(NamedTuple):
    """`signal² / per`. With `is_root`, the table holds the density's square root."""

    signal: Unit
    per: str
    is_root: bool = False

    def __str__(self) -> str:
        name = self.signal.name
        per = self.per if self.per.isalpha() else f"({self.per})"
        if not name.isalnum():
            name = f"({name})"
        return f"{name}/√{per}" if self.is_root else f"{name}²/{per}"


def _known_units() -> dict[str, Unit]:
    """By their spelling after `_plain`."""
    units = {}
    for prefix, size in (("", 1.0), ("m", 1e-3), ("u", 1e-6)):
        units[f"{prefix}g"] = Unit(f"{prefix}g", "acceleration", size * STANDARD_GRAVITY, 1)
    units["gn"] = units["gs"] = units["g"]
    for name, size in LENGTHS.items():
        units[name] = Unit(name, "displacement", size, 1)
        units[f"{name}/s"] = Unit(f"{name}/s", "velocity", size, 1)
        units[f"{name}/s2"] = units[f"{name}/s/s"] = Unit(f"{name}/s²", "acceleration", size, 1)
    for name, size in FORCES.items():
        units[name] = Unit(name, "force", size, 0, name)
        for arm, length in LENGTHS.items():
            moment = Unit(f"{name} {arm}", "moment", size * length, 1, name)
            units[name + arm] = moment
            units[f"{name}/{arm}2"] = Unit(f"{name}/{arm}²", "pressure", size / length**2, -2, name)
    units["lb"] = units["lbf"]
    units["inlbf"] = units["inlb"] = units["lbfin"]
    for name, size in (("Pa", 1.0), ("kPa", 1e3), ("MPa", 1e6), ("bar", 1e5)):
        units[name] = Unit(name, "pressure", size, -2, "N")
    units["psi"] = units["lbf/in2"]._replace(name="psi")
    units["1"] = Unit("1", "other")
    return units | {name: Unit(name, "other") for name in ("V", "mV", "A", "mA", "W", "K", "rad")}


_UNITS = _known_units()
_SUPERSCRIPTS = str.maketrans("¹²³⁴⁻µμ−", "1234-uu-", "Â^{}$\\")
_SPELLINGS = [
    (r"\*\*|[ _]?rms|'(?=s)", ""),
    (r"[ _]?sq(uared)?(?![a-z])", "2"),
    (r"[ _]per[ _]", "/"),
    (r"(?<![a-z])sec(ond)?(?![a-z])", "s"),
    (r"inch(es)?", "in"),
    (r"hertz|(?<![a-z])cps(?![a-z])", "Hz"),
    (r"sqrt|(?<![a-z])r(oo)?t[ -]?(?=\(?hz)", "√"),
    (r"[ .*·⋅]*(?<![a-z])hz-1", "/Hz"),
    (r"[ .*·⋅]*s-(\d)", r"/s\1"),
    (r"(?<=2)[ _]hz", "/Hz"),
    (r"[ .*·⋅]*s/rad", "/(rad/s)"),
    (r"\bhz(0\.5|\(1/2\))", "√Hz"),
    (r"/(s\d)hz|/\((s\d)[ .*·⋅]*hz\)", r"/\1\2/Hz"),
    (r"(?<![a-z])([a-z]+)2 ?/ ?s3(?!/)", r"(\1/s2)2/Hz"),
    (r"(?<![a-z])([a-z]+)2 ?/ ?s4", r"(\1/s2)2"),
    (r"(?<![a-z])([a-z]+)2 ?/ ?s2", r"(\1/s)2"),
    (r"\s*/\s*", "/"),
]
_DENSITY = re.compile(
    r"(?:\((?P<bracketed>[^()]+)\)|(?P<bare>[A-Za-z]+(?:/s2?)?|(?<![\w.])1(?=/)))"
    r"\)? ?(?P<square>2)?\)?/(?P<root>√ ?)?\(?(?P<per>k?hz|rad/s)",
    re.I,
)
_FREQUENCY = re.compile(r"(?<![a-z])(k?hz|rad[/_]s|[rc]pm|[mg]hz|1/min)(?![a-z])", re.I)
# As in `10^-3`, `1e-3`, `x1000` and `0.001 g^2/Hz`.
_FACTOR = re.compile(
    r"(?<![\w.,])x?(10 ?(\^|\*\*|[⁻⁺¹²³⁴-⁹])|1(\.0*)?e[+-]?\d|(0[.,]0*1|100+) ?(g|k?Hz))"
    r"|((?<![a-z])x|[×*/÷]) ?(0[.,]0*1|100+)(?!\d)",
    re.I,
)
# A title has other numbers too, such as `20-1000 Hz`, so only a sign of multiplication counts.
_FACTOR_IN_TITLE = re.compile(
    r"((?<![a-z])x|[×*]|times|multipl\w+ by|divided? by) ?"
    r"(10 ?(\^|\*\*|[⁻⁺¹²³⁴-⁹])|1(\.0*)?e[+-]?\d|(0[.,]0*1|1000+)(?![\d.,]| ?[a-z]))",
    re.I,
)


def _plain(text: str) -> str:
    """One spelling of each unit, with powers as plain digits."""
    text = text.translate(_SUPERSCRIPTS).replace("[", "(").replace("]", ")")
    for pattern, replacement in _SPELLINGS:
        text = re.sub(pattern, replacement, text, flags=re.I)
    return text


def signal_unit(text: str) -> Unit | None:
    """Case is ignored where it does not tell two units apart, as it does `mN` and `MN`."""
    text = re.sub(r"[ .*·⋅-]", "", _plain(text))
    if text in _UNITS:
        return _UNITS[text]
    matches = {unit for name, unit in _UNITS.items() if name.lower() == text.lower()}
    return matches.pop() if len(matches) == 1 else None


def density_units(text: str) -> list[DensityUnit]:
    """The distinct units of a density that a heading or a title names."""
    found = []
    for match in _DENSITY.finditer(_plain(text)):
        signal = signal_unit(match["bracketed"] or match["bare"])
        is_root = bool(match["root"])
        if signal is None or (bool(match["square"]) == is_root and signal.name != "1"):
            continue
        found.append(DensityUnit(signal, _frequency_name(match["per"]), is_root))
    return list(dict.fromkeys(found))


def is_per_frequency(text: str) -> bool:
    """Whether a text names a unit per Hz or per rad/s, be it known or not."""
    return bool(re.search(r"/√? ?\(?(k?hz|rad/s)", _plain(text), re.I))


def has_factor(heading: str) -> bool:
    """Whether a heading scales its column by a power of ten."""
    return bool(_FACTOR.search(heading))


def title_has_factor(title: str) -> bool:
    """Whether a title or a note scales the table by a power of ten."""
    return bool(_FACTOR_IN_TITLE.search(title))


def frequency_unit(text: str) -> str | None:
    """The unit of frequency in a text. It may be one that `FREQUENCIES` lacks."""
    match = _FREQUENCY.search(_plain(text))
    return _frequency_name(match[1]) if match else None


def _frequency_name(text: str) -> str:
    names = {name.lower(): name for name in FREQUENCIES}
    return names.get(text.lower().replace("_", "/"), text)


def checked_unit(kind: str, name: str | None, known: dict[str, float]) -> str | None:
    """A model's unit of length or force, in its usual spelling."""
    if name is None:
        return None
    unit = signal_unit(str(name))
    if unit is None or unit.name not in known:
        raise OptionError(f"{name!r} is no unit of {kind}; choose from {', '.join(known)}.")
    return unit.name


def in_model_units(unit: Unit, length: str | None, force: str | None) -> tuple[float, str]:
    """The size of a unit in a model's units, and the name of the model's. Time is in seconds.

    A model's force is taken to be in N or lbf only if the table's is, and the length agrees.
    """
    if unit.quantity == "other":
        return 1.0, unit.name
    if unit.length_power and length is None:
        raise OptionError(
            f"The spectrum is in {unit.name}, and a model does not tell its unit of length. State "
            f"it with --length-unit, or length= in Python: one of {', '.join(LENGTHS)}."
        )
    if unit.force and force is None:
        is_mixed = length is not None and (length in _IMPERIAL) != (unit.force in _IMPERIAL)
        if unit.force not in ("N", "lbf") or is_mixed:
            raise OptionError(
                f"The spectrum is in {unit.name}, and a model does not tell its unit of force. "
                f"State it with --force-unit, or force= in Python: one of {', '.join(FORCES)}."
            )
        force = unit.force
    size = unit.size / LENGTHS[length or "m"] ** unit.length_power
    if unit.force:
        size /= FORCES[force or "N"]
    names = {
        "displacement": f"{length}",
        "velocity": f"{length}/s",
        "acceleration": f"{length}/s²",
        "force": f"{force}",
        "moment": f"{force} {length}",
        "pressure": f"{force}/{length}²",
    }
    return size, names[unit.quantity]
