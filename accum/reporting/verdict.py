"""A sweep's answer in a sentence."""

from typing import Any


def verdict(summary: dict[str, Any]) -> str:
    done, asked = sum(summary["trials"].values()), summary["search"]["asked"]
    partial = "" if summary["finished"] else f"Unfinished, after {done} of {asked} trials. "
    return partial + _answer(summary)


def _answer(summary: dict[str, Any]) -> str:
    best, confirmation, floor = summary["best"], summary["confirmation"], summary["accuracy_floor"]
    if not summary["trials"]["complete"]:
        return "No trial has a result."
    if best is None:
        return (
            f"Nothing was feasible: no trial kept the monitor at or above {floor:g}% up to a "
            "trigger. Try smaller attack.lambda, attack.momentum or attack.steps, a lower floor, "
            "or more trials."
        )
    defence = "With no defence" if summary["defence"] == "none" else f"Against {summary['defence']}"
    if confirmation is None:
        return (
            f"{defence}, the best point drops accuracy by {best['drop']:.1f} points in one step, "
            f"at a floor of {floor:g}%; that is one seed's best and is not confirmed."
        )
    runs, ci95 = len(confirmation["runs"]), confirmation["ci95"]
    spread = f" (95% interval {ci95[0]:.1f} to {ci95[1]:.1f})" if ci95 else ""
    figure = f"{confirmation['mean_drop']:.1f} points{spread}"
    seeds = f"{confirmation['feasible']} of {runs} fresh seeds"
    if ci95 and ci95[0] > 0:
        return (
            f"{defence}, one step drops accuracy by a confirmed {figure}, unseen by the monitor "
            f"on {seeds}."
        )
    return (
        f"{defence}, no drop is confirmed: the mean is {figure}, and the monitor saw nothing on "
        f"{seeds}."
    )
