"""What a column's name tells of a wind speed: that it is one, its unit and its height."""

import re

M_PER_S_IN = {"m/s": 1.0, "km/h": 1 / 3.6, "knots": 1852 / 3600, "mph": 1609.344 / 3600}
_UNITS = {
    "m/s": r"m ?/ ?s(?:ec)?|m[ .·]?s(?:\^|\*\*)?(?:-1|⁻¹)|mps|m[ _]per[ _]s|(?<=[_(\[])m_?s",
    "km/h": r"km ?/ ?hr?|km_?h|km?ph|km[ _]per[ _]h",
    "knots": r"knots?|(?-i:kts?|kn)",  # kN is a turbine's thrust, and KT may be a farm
    "mph": r"mp/?h|mi/h",
}
_SPEED = re.compile(
    r"speeds?(?-i:(?![a-z]))|velocity|geschwindigkeit|hastighe[dt]|snelheid|vitesse|velocidad"
    r"|(?<![a-z])(?:ws|wspd|spd)(?![a-z])",
    re.IGNORECASE,
)
_POWER_UNIT = re.compile(r"(?<![a-z])[kmg]wh?(?![a-z])", re.IGNORECASE)
_HEIGHT = re.compile(r"(?<![\d.,])(\d+(?:[.,]\d+)?)[ _]?m(?![a-z]| ?/ ?s|[ _]s\b)", re.IGNORECASE)


def unit_in(name: str) -> str | None:
    """A key of `M_PER_S_IN`, if the name has just one."""
    found = [
        unit
        for unit, spellings in _UNITS.items()
        if re.search(rf"(?<![a-z])(?:{spellings})(?![a-z])", name, re.IGNORECASE)
    ]
    return found[0] if len(found) == 1 else None


def height_m_in(name: str) -> float | None:
    found = {float(number.replace(",", ".")) for number in _HEIGHT.findall(name)}
    return found.pop() if len(found) == 1 else None


def is_power(name: str) -> bool:
    return _POWER_UNIT.search(name) is not None


def is_speed(name: str) -> bool:
    """A farm may be named "WS", so a unit of power outweighs all else."""
    return not is_power(name) and bool(unit_in(name) or _SPEED.search(name))
