"""Runs on small folders of bare frames, from sharp to blurred and from sparse to crowded.

python -m studies.sweep FOLDER [FIRST_SEED] [END_SEED]

Each seed leaves one file in FOLDER, and is not run again. So the sweep resumes, and several
processes can share it by taking different seeds. The figures are those of all the files there.
"""

import json
import shutil
import sys
import time
import warnings
from pathlib import Path

import numpy as np

import epochfit
from small_folders import Folder

LIMIT = 6.0  # σ


def run_one(seed, work):
    """Only a folder with a fault keeps its frames and its run."""
    folder, start = Folder.of(seed), time.process_time()
    shutil.rmtree(work, ignore_errors=True)
    frames = folder.write(work / "frames")
    result = {"seed": seed, "seeing": folder.seeing, "sources": len(folder.sky.flux)}
    result |= {"frames": len(folder.shots), "spoil": folder.spoil, "spoilt": folder.spoilt}
    result["in_band"] = sum(shot.band == "r" for shot in folder.shots)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result |= folder.judge(epochfit.run(frames, work / "out", progress=False).catalog)
        except Exception as error:
            result |= {"error": repr(error), "isolated": len(folder.isolated)}
    result["warnings"] = [str(warning.message) for warning in caught]
    result["seconds"] = time.process_time() - start
    if not is_faulty(result):
        shutil.rmtree(work)
    return result


def wrong(result):
    return int(np.sum(~(np.array(result.get("pulls", [])) <= LIMIT)))


def is_faulty(result):
    if "error" in result:
        return True
    return bool(result["raised"] or wrong(result) or result["unflagged"] < 0.9 * result["isolated"])


def line(result):
    start = "{seed:3}: FWHM {seeing:4.1f}, {sources:3} sources, {frames} frames, {spoil:10} "
    if "error" in result:
        return (start + "{error}").format(**result)
    counts = (
        "{raised} raised; {unflagged} of {isolated} unflagged, {missed} missed; {ghosts} ghosts"
    )
    worst = f"; {wrong(result)} wrong, to {max(result['pulls'], default=0):.1f}σ"
    return (start + counts).format(**result) + f"{worst}; {result['seconds']:.0f} s"


def figures(title, results):
    def total(name):
        return sum(result.get(name, 0) for result in results)

    isolated, unflagged = total("isolated"), total("unflagged")
    print(f"\n{title}: {len(results)} folders, in {total('seconds'):.0f} CPU seconds")
    print(f"  runs that gave no catalogue: {sum('error' in result for result in results)}")
    print(f"  fits that raised an exception: {total('raised')}")
    print(f"  isolated sources found and unflagged: {unflagged} of {isolated}", end=" ")
    print(f"({unflagged / max(isolated, 1):.1%}); {total('missed')} have no row")
    print(f"  of those, with a flux off by over {LIMIT:.0f}σ: {sum(map(wrong, results))}")
    print(f"  unflagged rows that are no source: {total('ghosts')}")


def main(folder, first=0, end=100):
    folder.mkdir(parents=True, exist_ok=True)
    for seed in range(first, end):
        path = folder / f"{seed:03d}.json"
        if not path.exists():
            result = run_one(seed, folder / f"{seed:03d}")
            path.with_suffix(".tmp").write_text(json.dumps(result))
            path.with_suffix(".tmp").rename(path)
            print(line(result), flush=True)
    results = [json.loads(path.read_text()) for path in sorted(folder.glob("*.json"))]
    print("\nFolders with a fault:", *map(line, filter(is_faulty, results)), sep="\n")
    figures("All", results)
    # If a spoilt frame has only one other in its band, nothing may show which of them is right.
    figures("Without ties", [r for r in results if not r["spoil"] or r["in_band"] > 2])


if __name__ == "__main__":
    main(Path(sys.argv[1]), *map(int, sys.argv[2:]))
