"""Every attack, defence and kind of victim on the card against the CPU, and twice on the card."""

from concurrent.futures import as_completed

from accum.diagnosis.small_round import TOLERANCE
from benchmarks.gpu.bench import Bench
from tests.devices import runs


def run(bench: Bench) -> None:
    folder, device = bench.scratch, bench.device
    runs.write_data(folder)
    names = list(runs.cases_on(device))[:: -50 if bench.shrunk else -1]  # the slowest come last
    found = []
    with bench.pool(12) as pool:
        others = pool.submit(runs.others, folder, device)
        cases = {pool.submit(runs.attempt, runs.compared, n, folder, device): n for n in names}
        for done in as_completed(cases):
            found.append(case := done.result())
            bench.note(cases[done], case, "error" not in case and runs.agrees(case), quiet=True)
        rest = others.result()
    gaps = [rest["doctor"], *rest["burn-in"]]
    bench.note("others", rest, all(isinstance(gap, float) and gap <= TOLERANCE for gap in gaps))
    distances = sorted(case["distance"] for case in found if "error" not in case)
    doubles = [case["distance_in_float64"] for case in found if "distance_in_float64" in case]
    summary = {
        "cases": len(found),
        "repeat_to_the_bit": sum(case.get("repeats", False) for case in found),
        "median_distance": distances[len(distances) // 2],
        "need_float64": len(doubles),
        "largest_in_float64": max(doubles, default=None),
    }
    bench.note("summary", summary)
