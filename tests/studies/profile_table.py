"""Fit the Gaussians of the `exp` and `dev` bases again, and write them to profiles.json."""

import json

from epochfit.shapelets.named import PROFILE_TABLE
from epochfit.shapelets.profiles import fit_table

if __name__ == "__main__":
    PROFILE_TABLE.write_text(json.dumps(fit_table(), indent=2) + "\n")
