"""The log evidence against dynesty's, and its error against its scatter over seeds.

python -m studies.evidence

dynesty samples the flux along with the other parameters, on a likelihood that is written here
from GalSim's PSFs and NumPy, and shares only the choice of pixels with epochfit.
"""

import tempfile

import dynesty
import galsim
import numpy as np
from scipy.special import ndtri

import epochfit
from galsim_survey import Visit, basis_profile, flux_for, listed, observe
from scenes import problems_of

ORIGIN, SKY_ERR, SEEDS = np.zeros((1, 2)), 0.05, 12
POINT, DISC = galsim.DeltaFunction(), basis_profile("exp")
PSF = ((0.3, 0.7), (0.6, 0.3))  # sigma and flux of two Gaussians, pixel response included
PAIR = POINT.shift(0.75, 0.1) + POINT.shift(-0.7, 0.0)
CASES = [
    *(("star", "star", POINT, snr) for snr in (0.01, 3, 5, 10, 100, 1000)),
    *(("two stars", "star", PAIR, snr) for snr in (7, 12)),
    ("galaxy", "star", DISC.dilate(0.5), 20),
    *(
        ("galaxy", "galaxy", DISC.dilate(0.5).shear(g1=0.3), snr)
        for snr in (0.01, 4, 7, 15, 50, 500)
    ),
    *(("unresolved", "galaxy", POINT, snr) for snr in (10, 100, 1000)),
    *(("barely resolved", "galaxy", DISC.dilate(0.05).shear(g2=0.3), snr) for snr in (300, 1000)),
    ("two stars", "galaxy", PAIR, 9),
]


class GaussianVisit(Visit):
    @property
    def psf(self):
        return galsim.Add([galsim.Gaussian(sigma=sigma, flux=flux) for sigma, flux in PSF])


def nested(stack, kind, flux_max):
    """dynesty's log evidence over an empty sky, and its error."""
    used = stack.weights[0] > 0
    (x, y), data = stack.offsets()[0][:, used], stack.pixels[0][used]
    parts = [(0.0, 1.0)] if kind == "star" else [(g.sigma, g.flux) for g in DISC.obj_list]
    size, blur, share = np.array([(s, p, f * q) for s, f in parts for p, q in PSF]).T
    powers, sky = np.array([x * x, x * y, y * y, x, y, x**0]), 1 / (SKY_ERR**-2 + len(data))

    def chi2(residual):
        return residual @ residual - sky * residual.sum() ** 2

    def log_likelihood(values):
        flux, dx, dy, eta1, eta2, log_radius = np.append(values, [0, 0, 0])[:6]
        eta, area = np.hypot(eta1, eta2) + 1e-12, (size * np.exp(log_radius)) ** 2
        even, odd = area * np.cosh(eta) + blur**2, area * np.sinh(eta) / eta
        xx, yy, xy = even + odd * eta1, even - odd * eta1, odd * eta2
        det = xx * yy - xy**2
        a, b, c = -0.5 * yy / det, xy / det, -0.5 * xx / det
        terms = [
            a,
            b,
            c,
            -2 * a * dx - b * dy,
            -2 * c * dy - b * dx,
            a * dx**2 + b * dx * dy + c * dy**2,
        ]
        model = (
            0.04 * flux * share / (2 * np.pi * np.sqrt(det)) @ np.exp(np.transpose(terms) @ powers)
        )
        return 0.5 * (chi2(data) - chi2(data - model))

    def transform(unit):
        normal = ndtri(unit[1:]) * [0.5, 0.5, 0.6, 0.6, 1.0][: len(unit) - 1]
        return np.append(flux_max * unit[0], normal + [0, 0, 0, 0, np.log(0.5)][: len(normal)])

    options = {"nlive": 400, "sample": "unif", "bootstrap": 0, "enlarge": 1.6}
    sampler = dynesty.NestedSampler(
        log_likelihood,
        transform,
        3 if kind == "star" else 6,
        rstate=np.random.default_rng(0),
        **options,
    )
    sampler.run_nested(dlogz=0.2, print_progress=False)
    return sampler.results.logz[-1], sampler.results.logzerr[-1]


def main():
    rng, visit, scatter = (
        np.random.default_rng(0),
        GaussianVisit(angle=0.5, columns={"sky_err": SKY_ERR}),
        [],
    )
    print("truth, model, S/N: epochfit ± stated (scatter), dynesty, difference over joint error")
    for title, kind, profile, snr in CASES:
        flux = flux_for(snr, profile, [visit])
        flux_max, exposures = 2 * flux + 100, observe([profile * flux], ORIGIN, [visit], rng)
        model = {"plugin": "point"} if kind == "star" else {"plugin": "shapelet", "basis": "exp"}
        model["prior"] = {"plugin": "flat", "flux_max": flux_max}
        settings = {"models": {"m": model}, "calibrations": ["sky"], "fit": {"stamp_radius": 2.6}}
        config, rows = {"exposures": exposures, "sources": listed(ORIGIN), **settings}, []
        for seed in range(SEEDS):
            with tempfile.TemporaryDirectory() as folder:
                rows += epochfit.run(config, folder, seed=seed, progress=False).catalog.to_pylist()
        ours, stated = np.array([(r["m_log_evidence"], r["m_log_evidence_err"]) for r in rows]).T
        theirs, error = nested(
            problems_of(exposures, listed(ORIGIN), **settings)[0].stack, kind, flux_max
        )
        scatter.append(ours.var(ddof=1) / np.mean(stated**2))
        print(
            f"{title}, {kind}, {snr}: {ours[0]:.2f} ± {stated[0]:.2f} ({ours.std(ddof=1):.2f}),",
            f"{theirs:.2f} ± {error:.2f}, {(ours[0] - theirs) / np.hypot(stated[0], error):+.1f},",
            f"{sum(r['m_flag'] for r in rows)} of {SEEDS} flagged",
            flush=True,
        )
    print(f"scatter over stated error, rms over the cases: {np.sqrt(np.mean(scatter)):.2f}")


if __name__ == "__main__":
    main()
