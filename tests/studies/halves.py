"""Derived posteriors against fresh fits. From tests/: `python -m studies.halves`.

Two halves of four exposures are combined and compared with one run on all; that run is reweighted
to another prior and compared with a run under it. A second seed shows the Monte Carlo floor.
Differences of means are in posterior standard deviations, over the sources that are unflagged.
"""

import argparse

import numpy as np

from studies.fields import draw_objects, observe
from studies.mosaics import fit, shapelet, workspace

NEW_PRIOR = {"plugin": "flat", "flux_max": 5e3, "position_sigma": 0.2}


def differences(derived, fresh):
    """Of means over σ, of ln σ, of the log evidence and of that over its error; and the flags."""
    label, operators = fresh.description.label, ("flux", "moments")
    a, b = (posteriors.measure(*operators) for posteriors in (derived, fresh))

    def pair(name):
        return np.array([table[f"{label}_{name}"].to_numpy() for table in (a, b)])

    names = [
        n for n in ("x", "y", "flux_r", "radius", "g1", "g2") if f"{label}_{n}" in a.column_names
    ]
    means, errors = (np.stack([pair(n + end) for n in names], axis=-1) for end in ("", "_err"))
    evidence = np.subtract(*pair("log_evidence"))
    pull = evidence / np.hypot(*pair("log_evidence_err"))
    shifts, widths = np.subtract(*means) / errors[1], np.log(errors[0] / errors[1])
    return shifts, widths, evidence, pull, pair("flag").any(axis=0)


def comparisons(survey, label, model, folder):
    """Pairs of derived and fresh posteriors, by name."""

    def posteriors(name, prior="broad", **changes):
        models = {label: model | {"prior": prior}}
        return fit(survey | changes, models, folder / f"{label}-{name}").select(label)

    whole = posteriors("whole")
    one, two = (posteriors(i, exposures=survey["exposures"][i::2]) for i in range(2))
    return {
        "combined": (one.combine(two), whole),
        "reweighted": (whole.reweight(NEW_PRIOR), posteriors("new", NEW_PRIOR)),
        "second seed": (posteriors("again", seed=1), whole),
    }


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sources", type=int, default=50)
    count, random = parser.parse_args().sources, np.random.default_rng(0)
    print(f"{'':20}flagged   rms of: mean/σ    ln σ    ln Z  ln Z/error   mean ln Z")
    with workspace() as folder:
        for label, model in {"star": {"plugin": "point"}, "galaxy": shapelet("bulge_disc")}.items():
            objects = draw_objects(count, random, stars=label == "star", snr=(10, 200))
            survey = observe(objects, 4, random)
            del survey["calibrations"]
            # An evidence is that of the pixels used, so every run must use the same.
            survey["fit"] = {"stamp_radius": 4.5}
            for name, pair in comparisons(survey, label, model, folder).items():
                *results, flagged = differences(*pair)
                rms = "".join(f"{np.sqrt(np.mean(x[~flagged] ** 2)):9.2f}" for x in results)
                bias = results[2][~flagged].mean()
                print(f"{label:7}{name:13}{flagged.sum():3}/{count:<9}{rms}{bias:+12.2f}")


if __name__ == "__main__":
    main()
