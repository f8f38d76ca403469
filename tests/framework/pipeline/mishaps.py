"""A run whose reader can kill its process. Loaded by path, so its classes belong to no importable
module, like those of a notebook."""

import os
import signal
from dataclasses import replace
from pathlib import Path
from unittest.mock import patch

from epochfit.pipeline import runner
from epochfit.plugin import Exposure
from epochfit.scene import plan
from epochfit_plugins.readers.tables import Tables


class Mined(Exposure):
    """Once a part is finished, the next process to read pixels takes the mine away and kills
    itself, or the process whose id the mine holds."""

    def __init__(self, exposure, out):
        self.exposure, self.info, self.out = exposure, exposure.info, out

    def locate(self, rows, positions):
        return self.exposure.locate(rows, positions)

    def psfs(self, rows, pixels):
        return self.exposure.psfs(rows, pixels)

    def cut(self, rows, boxes):
        if any(self.out.glob("stamps/*.parquet")):
            try:
                victim = self.out.with_suffix(".mine").rename(self.out.with_suffix(".spent"))
            except FileNotFoundError:
                pass
            else:
                os.kill(int(victim.read_text() or os.getpid()), signal.SIGKILL)
        return self.exposure.cut(rows, boxes)


class MinedTables(Tables):
    name = "mined"
    out: Path

    def read(self):
        survey = super().read()
        return replace(survey, exposures=[Mined(e, self.out) for e in survey.exposures])


def mined_run(survey, out, config=None, **options):
    """Fit the survey in batches of one source."""
    tables = {key: f"{survey}/{key}.csv" for key in ("exposures", "sources")}
    config = {"reader": {"plugin": "mined", "out": str(out), **tables}, **(config or {})}
    with patch.multiple(plan, MIN_BATCH=1, MAX_BATCH=1):
        return runner.run(config, out, **{"plugins": [MinedTables], "progress": False, **options})
