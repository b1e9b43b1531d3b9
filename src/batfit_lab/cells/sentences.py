"""A step as PyBaMM's users write it, such as 'Hold at 4.2 V for 1 hour or until C/20'."""

import re
from dataclasses import dataclass
from typing import Any

from batfit_lab.base.errors import InputError
from batfit_lab.base.presets import is_yaml_path

EXAMPLES = (
    "'Discharge at C/2 until 3.0 V', 'Charge at 200 mA for 1 hour or until 4.2 V', "
    "'Hold at 4.2 V until C/20' or 'Rest for 10 minutes'"
)
MAX_V, MAX_S = 10.0, 1e9
NOMINAL_V = 3.7  # gives a step of constant power a rough current, for its limits
_NUMBER = r"((?:\d+\.?\d*|\.\d+)(?:e[+-]?\d\d?)?)"
_SENTENCE = re.compile(
    r"(?P<verb>charge|discharge|hold|rest)(?: at (?P<level>.+?))?"
    r"(?: for (?P<time>.+?))?"
    r"(?:(?: or)? until (?P<side>[<>])? ?(?P<end>.+?))?(?: ?\(.+ period\))?\.?"
)
_SECONDS = {"s|secs?|seconds?": 1, "m|mins?|minutes?": 60, "h|hrs?|hours?": 3600, "days?": 86400}


@dataclass(frozen=True)
class Sentence:
    current_a: float
    hold_v: float | None
    cutoff_v: float | None
    cutoff_a: float | None
    time_limit_s: float | None
    power_w: float | None = None


def is_sentence(option: object) -> bool:
    """As against the name of a protocol, or of its file."""
    return isinstance(option, str) and " " in option.strip() and not is_yaml_path(option)


def parse_sentence(text: object, one_c_a: float) -> Sentence:
    def refuse(problem: str) -> InputError:
        return InputError(f"The step {text!r:.80} {problem}. Write it like {EXAMPLES}.")

    def amount(part: str | None, kind: str, units: dict[str, float]) -> float | None:
        if part is None:
            return None
        if kind == "current" and (share := re.fullmatch(rf"c ?/ ?{_NUMBER}", part)):
            part = f"{1 / float(share[1]) if float(share[1]) else 0} c"
        for pattern, size in units.items():
            if found := re.fullmatch(rf"{_NUMBER} ?(?:{pattern})", part):
                value = float(found[1]) * size
                if 0 < value <= (MAX_V if kind == "voltage" else MAX_S):
                    return value
        raise refuse(f"needs a positive {kind} where it has '{part:.20}'")

    parts = (
        _SENTENCE.fullmatch(" ".join(text[:300].lower().split())) if isinstance(text, str) else None
    )
    if parts is None or (parts["verb"] == "rest") != (parts["level"] is None):
        raise refuse("cannot be read")
    if parts["time"] is None and parts["end"] is None:
        raise refuse("never ends")
    amperes, volts = {"c": one_c_a, "a": 1.0, "ma": 1e-3, "[uµμ]a": 1e-6}, {"v": 1.0, "mv": 1e-3}
    limit_s = amount(parts["time"], "time", dict(_SECONDS))
    level: Any = parts["level"] or "0 a"
    if re.fullmatch(rf"{_NUMBER} ?m?(?:ohms?|ω)", level):
        raise refuse("is at constant resistance, which is not simulated")
    is_hold = parts["verb"] == "hold" or level.endswith("v")
    if parts["side"] == ("<" if parts["verb"] == "charge" and not is_hold else ">"):
        raise refuse(f"would end at once, as it moves away from '{parts['side']} {parts['end']}'")
    if is_hold:
        hold_v = amount(parts["level"], "voltage", volts)
        return Sentence(0.0, hold_v, None, amount(parts["end"], "current", amperes), limit_s)
    if re.fullmatch(r"0\.?0* ?(?:c|m?a|m?w)", level):
        level = None
    sign, cutoff_v = (
        -1 if parts["verb"] == "discharge" else 1,
        amount(parts["end"], "voltage", volts),
    )
    if level and level.endswith("w"):
        power_w = sign * (amount(level, "power", {"w": 1.0, "mw": 1e-3, "kw": 1e3}) or 0.0)
        return Sentence(power_w / NOMINAL_V, None, cutoff_v, None, limit_s, power_w)
    return Sentence(
        sign * (amount(level, "current", amperes) or 0.0), None, cutoff_v, None, limit_s
    )
