"""A score in words and as plain data, as the command, Python and the report give it."""

import math
from typing import Any

from pilotfix.evaluation.scoring import PERCENTILES, Score

_LABELS = {
    "position_rmse_m": "position RMSE",
    **{f"position_p{p}_m": f"{p}th percentile" for p in PERCENTILES},
    "position_max_m": "largest error",
    "height_rmse_m": "height RMSE",
    "position_3d_rmse_m": "3D RMSE",
    "inside_3_sigma": "within 3σ",
    "height_inside_3_sigma": "of heights within 3σ",
    "coverage": "of the truth has a fix",
    "user_clock_rmse_ns": "user clock RMSE",
    "node_clock_rmse_ns": "node clock RMSE",
    "node_position_rmse_m": "node position RMSE",
    "node_yaw_rmse_deg": "node yaw RMSE",
}
_UNITS = {"m": "m", "ns": "ns", "deg": "°"}


def amount(value: float, unit: str) -> str:
    """About three digits with the unit, or '' for NaN."""
    if not math.isfinite(value):
        return ""
    if unit == "m" and abs(value) < 0.9995:
        value, unit = (1e3 * value, "mm") if abs(value) < 0.009995 else (100 * value, "cm")
    decimals = 0 if abs(value) >= 99.95 else 1 if abs(value) >= 9.995 or unit == "mm" else 2
    return f"{value:z,.{decimals}f}{'' if unit == '°' else ' '}{unit}"


def labelled(figures: dict[str, Any]) -> dict[str, tuple[str, str]]:
    """By key, the label and the text of each figure that is known."""
    texts = {}
    for key, label in _LABELS.items():
        if (value := figures[key]) is not None and math.isfinite(value):
            unit = _UNITS.get(key.rpartition("_")[2])
            texts[key] = label, amount(value, unit) if unit else amount(100 * value, "%")
    return texts


def as_data(score: Score) -> dict[str, Any]:
    """What `score --json` prints. A figure with no data is None."""

    def figures(of: Score) -> dict[str, float | None]:
        return {key: v if math.isfinite(v) else None for key, v in of.figures().items()}

    found = score.alignment
    return figures(score) | {
        "fixes": len(score.position_errors_m),
        "settle_s": score.settle_s,
        "aligned": list(found.estimated),
        "lag_s": found.lag_s,
        "rotation_deg": found.rotation_deg,
        "shift_m": (found.shift_m + 0.0).tolist(),
        "lever_arm_m": (found.lever_arm_m + 0.0).tolist(),
        "notes": [*found.notes, *score.doubts],
        "doubtful": bool(score.doubts),
        "users": {
            user: {key: v for key, v in figures(score.of(user)).items() if "node" not in key}
            for user in score.positions
        },
    }


def matching_lines(score: Score) -> list[str]:
    """What was done to the truth before it was compared, and what is doubtful in that."""

    found = score.alignment

    def three(values: Any) -> str:
        return f"[{', '.join(f'{value:z.3f}' for value in values)}]"

    def how(part: str) -> str:
        return "estimated" if part in found.estimated else "applied"

    lines = []
    if found.lag_s or "time" in found.estimated:
        lines.append(f"Lag, {how('time')}: the truth's clock reads {found.lag_s:+z.4f} s more.")
    if found.lever_arm_m.any() or "lever" in found.estimated:
        lines.append(f"Lever arm, {how('lever')}: {three(found.lever_arm_m)} m.")
    if "frame" in found.estimated:
        lines.append(
            f"Frame, estimated: the truth is turned by yaw, pitch and roll of "
            f"{three(found.rotation_deg)}°, then moved by {three(found.shift_m)} m."
        )
    if found.estimated:
        lines.append("The figures are aligned: they leave out any error that this fit can absorb.")
    return [*lines, *found.notes, *(f"Warning: {doubt}" for doubt in score.doubts)]


def as_text(score: Score) -> str:
    aligned = f", aligned in {' and '.join(parts)}" if (parts := score.alignment.estimated) else ""
    start = f", after the first {score.settle_s:g} s" if score.settle_s else ""
    lines = [f"{len(score.position_errors_m):,} fixes against the truth{start}{aligned}:"]
    lines += [f"  {text:>9}  {label}" for label, text in labelled(score.figures()).values()]
    if len(score.positions) > 1:
        for user in score.positions:
            text = amount(score.of(user).figures()["position_rmse_m"], "m")
            lines.append(f"  {text or 'no fix':>9}  position RMSE of {user}")
    return "\n".join([*lines, *matching_lines(score)])
