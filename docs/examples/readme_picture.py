"""Draws the README's picture: `python readme_picture.py DEMO_FOLDER ../images/readme.png`.

DEMO_FOLDER is the output of `epochfit demo`.
"""

import sys

from matplotlib.figure import Figure
from PIL import Image
from pyarrow import csv

import epochfit
from epochfit.plots import RunImages, plot_corner, plot_images

folder, path = sys.argv[1:]
run = epochfit.open_run(folder)
truths = csv.read_csv(run.folder / "demo-input" / "truth.csv").to_pylist()
galaxy = max((row for row in truths if row["radius"]), key=lambda row: row["flux_r"])

figure = Figure((10.0, 4.3))
left, right = figure.subfigures(1, 2, width_ratios=(1.1, 1))
right.subplots_adjust(0.17, 0.22, 0.98, 0.97)
plot_images(
    left.add_axes((0.05, 0.05, 0.93, 0.85)), RunImages(run).source(galaxy["id"]), bands=["r"]
)
fluxes = {name: galaxy[name] for name in ("flux_g", "flux_r")}
plot_corner(right, run, galaxy["id"], quantities=["eta1", "log_radius", *fluxes], truths=fluxes)
right.text(0.97, 0.92, "68% and 95% of the posterior\nlines: the true fluxes", ha="right", va="top")
figure.savefig(path, dpi=120)
# A palette makes the file three times smaller.
Image.open(path).convert("RGB").quantize(256, dither=Image.Dither.NONE).save(path, optimize=True)
