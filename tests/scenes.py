"""The fitting core's own objects, built from a configuration, for tests below the public API."""

import pyarrow as pa

from epochfit.inference.batch import fit_batch
from epochfit.inference.problem import Problem, Setup
from epochfit.inference.search import Search
from epochfit.scene.best_fits import BestFits
from epochfit.scene.cutting import Cutter
from epochfit.scene.footprints import footprints_of
from epochfit.scene.job import prepare
from epochfit.scene.plan import plan_batches
from epochfit.scene.tiles import fit_tile, plan_tiles

STAR = {"star": "point"}
EXP = {"galaxy": {"plugin": "shapelet", "basis": "exp"}}


def scene_of(job):
    return BestFits.joined([fit_tile(job, tile) for tile in plan_tiles(job)])


def planned(exposures, sources, plugins=(), **config):
    """The job, its batches and its scene."""
    job = prepare({"exposures": exposures, "sources": sources, **config}, plugins=plugins)
    scene = scene_of(job)
    return job, plan_batches(job, footprints_of(job, scene), scene.extent), scene


def problems_of(exposures, sources, **config):
    """Each group's problem, in the order of the sources."""
    job, batches, scene = planned(exposures, sources, **config)
    groups = sorted((g for batch in batches for g in batch.groups), key=lambda g: g.number)
    setup = Setup.of(job, scene)
    return [
        Problem(setup, cutout, [*map(job.labels, cutout.group.rows.tolist())])
        for cutout in Cutter(job, groups).cut(groups)
    ]


def best_fit(problem, *hypothesis):
    return Search(problem).fits(hypothesis)[0]


def results_of(exposures, sources, **config):
    """What each batch of a run would store."""
    job, batches, scene = planned(exposures, sources, **config)
    return [fit_batch(job, batch, scene) for batch in batches]


def stamps_of(exposures, sources, **config):
    """The table of stamps that a run would store."""
    return pa.concat_tables(result.stamps for result in results_of(exposures, sources, **config))
