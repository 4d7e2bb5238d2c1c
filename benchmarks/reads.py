"""The reads that make a GPU wait, in a round of each standard attack against each standard defence.

Usage: python -m benchmarks.reads [--rounds N] [--setting S] [--defence D ...] [--attack A ...]

It needs no GPU: the runs are on the tests' pretend device, with a small CNN on mnist-5k. A read is
any call that on CUDA waits for a value or for the size of a result: `item`, `float`, `if`,
`tolist`, `cpu`, `equal`, `nonzero`, `bincount`, a boolean or scalar index, and the like. Copies to
the device are not counted, and nor are the flags that end a loop early, which nothing waits for.

`a round` is the mean over a run of the audit's length, or of `--rounds` if that is less. It has
the attack, the defence, the monitor, the pruner, the rehearsals and the probes on the way.
`last probe` is apart, since it comes once in a run. It has the search for the trigger of `one-step`
and `oracle`. Set-up and the baselines are in neither.
"""

import argparse

import torch

from tests.devices.reads import table

VICTIM = {
    "data": {"name": "mnist-5k", "train": 1200, "validation": 200, "monitor": 200, "held_out": 200},
    "model": {"width": 4},
    "burn_in": {"epochs": 4},
    "defence": {"calibration_batches": 20},
    "search": {"max_accuracy_loss": 10},
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--rounds", type=int, default=50)
    parser.add_argument("--setting", choices=("federated", "online"))
    parser.add_argument("--defence", nargs="+")
    parser.add_argument("--attack", nargs="+")
    asked = parser.parse_args()
    limits = {"attack.steps": asked.rounds}
    torch.set_num_threads(1)

    def wanted(pair: tuple[str, str]) -> bool:
        defence, name = pair[0], pair[1].split()[0]
        return defence in (asked.defence or [defence]) and name in (asked.attack or [name])

    print("| Setting | Defence | Attack | Rounds | A round | Last probe |\n" + "|---" * 6 + "|")
    for setting in [asked.setting] if asked.setting else ["federated", "online"]:
        for defence, attack, count in table(VICTIM, setting, limits, wanted):
            mean = f"{count.in_rounds / count.rounds:.1f}" if count.rounds else ""
            cells = (setting, defence, attack, count.rounds, mean, count.in_last_probe)
            print("| " + " | ".join(map(str, cells)) + " |", flush=True)


if __name__ == "__main__":
    main()
