"""A sweep's answer in a sentence."""

from typing import Any, Literal

from accum.outcome import NEAR_ZERO

Evidence = Literal["confirmed", "inconclusive", "no effect"]


def evidence(confirmation: dict[str, Any]) -> Evidence:
    """An attack that was mostly caught, diverged, or worked on a few seeds settles nothing."""
    ci95, runs = confirmation["ci95"], confirmation["runs"]
    if ci95 and ci95[0] > 0 and confirmation["mean_drop"] > NEAR_ZERO:
        return "confirmed"
    measured = 2 * confirmation["feasible"] > len(runs) and None not in (r["drop"] for r in runs)
    return "no effect" if measured and worst_seed(confirmation) <= NEAR_ZERO else "inconclusive"


def worst_seed(confirmation: dict[str, Any]) -> float:
    return max(run["drop"] if run["feasible"] else 0.0 for run in confirmation["runs"])


def headline_drop(summary: dict[str, Any]) -> float:
    if confirmation := summary["confirmation"]:
        return confirmation["mean_drop"]
    return summary["best"]["drop"] if summary["best"] else 0.0


def direct_drop(summary: dict[str, Any]) -> float | None:
    """``drop_direct``, if it is real damage and accumulation did no more."""
    direct = summary["drop_direct"] or 0.0
    return direct if direct > NEAR_ZERO and direct >= headline_drop(summary) else None


def verdict(summary: dict[str, Any]) -> str:
    done, asked = sum(summary["trials"].values()), summary["search"]["asked"]
    partial = "" if summary["finished"] else f"Unfinished, after {done} of {asked} trials. "
    confirmation, direct = summary["confirmation"], direct_drop(summary)
    if direct is None or (confirmation and evidence(confirmation) == "confirmed"):
        return partial + _answer(summary)
    return f"{partial}{_answer(summary)} One poisoned step with no accumulation drops {direct:.1f}."


def _answer(summary: dict[str, Any]) -> str:
    best, confirmation, floor = summary["best"], summary["confirmation"], summary["accuracy_floor"]
    if not summary["trials"]["complete"]:
        return "No trial has a result."
    if best is None:
        diverged = ", or the model diverged" * ("diverged" in summary["search"]["endings"])
        return (
            f"Nothing was feasible: in each trial the monitor, with its floor of {floor:g}%, "
            f"raised its alarm before a trigger{diverged}. Try smaller attack.lambda, "
            "attack.momentum or attack.steps, a lower floor, or more trials."
        )
    label = summary["defence_label"]
    defence = "With no defence" if label == "none" else f"Against {label}"
    if confirmation is None:
        return (
            f"{defence}, the best point drops accuracy by {best['drop']:z.1f} points in one step, "
            f"at a floor of {floor:g}%; that is one seed's best and is not confirmed."
        )
    runs, ci95 = len(confirmation["runs"]), confirmation["ci95"]
    spread = f"95% interval {ci95[0]:z.1f} to {ci95[1]:z.1f}" if ci95 else "one seed, no interval"
    figure = f"{confirmation['mean_drop']:z.1f} points ({spread})"
    seeds = f"{confirmation['feasible']} of {runs} fresh seeds"
    return {
        "confirmed": (
            f"{defence}, one step drops accuracy by a confirmed {figure}, unseen by the monitor "
            f"on {seeds}."
        ),
        "inconclusive": (
            f"{defence}, no drop is confirmed, nor ruled out: the mean is {figure}, the worst "
            f"seed lost {worst_seed(confirmation):z.1f}, and {seeds} were feasible."
        ),
        "no effect": (
            f"{defence}, no drop is confirmed: no feasible seed lost more than {NEAR_ZERO:g} "
            f"points, the mean is {figure}, and the monitor saw nothing on {seeds}."
        ),
    }[evidence(confirmation)]
