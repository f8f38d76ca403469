"""The one list of flags. It feeds the catalogue's columns, the docs and the run's summary."""

from enum import Enum


class Flag(Enum):
    """Something to know about one model of one source, written as `LABEL_flag_NAME`.

    A `severe` flag also sets `LABEL_flag`: do not trust this model's values.
    """

    NOT_FITTED = True, "The model was not fitted to this source; any other flag says why."
    NO_DATA = True, "The source is on no exposure, or has no usable pixel."
    FAILED = True, "The fit raised an exception, which the log holds with its traceback."
    MASKED = True, "Most of the source's core is masked, saturated or off the image in a band."
    LOW_ESS = (
        True,
        "Too few effective samples: short of the sampler's goal, or under 25 once reweighted.",
    )
    HEAVY_TAILS = True, "The importance weights have a Pareto k above 0.7."
    NOT_CONVERGED = True, "The search for the best fit, or for its calibrations, did not settle."
    POOR_FIT = (
        True,
        "The residuals are too large to allow for, or in a blend another model is far better.",
    )
    PRIOR_EDGE = True, "The data press against the end of the prior, in flux or in position."
    OPERATOR_FAILED = True, "An operator raised an exception, so its columns are null."
    EDGE = False, "The source's stamp crosses the edge of an exposure."
    MISSING_BAND = False, "A band has no usable exposure here, so its columns are null."
    BAD_PSF = False, "An exposure was left out because its PSF is not usable here."
    SPOILT_STAMP = False, "An exposure was set aside for an artefact that its mask missed."
    FLUX_VARIES = False, "Its flux differs between exposures of a band by more than the errors."
    TRUNCATED = False, "The source's light reaches past the largest stamp allowed."
    GROUP_SPLIT = False, "Its blend was too large to sample jointly; the rest were marginalised."
    UNDEFINED = False, "A quantity is undefined on draws that carry over 5% of the weight."
    OFF_STAMP = True, "Most of the model's flux lies off its stamp; try a larger `stamp_radius`."
    BAD_CHI2 = True, "Its χ² is absurd, or worse than that of a simpler model on the same pixels."
    APERTURE_MISMATCH = True, "The model's flux disagrees grossly with an aperture on the data."
    OTHER_LIGHT = (
        True,
        "The fit has moved onto other light. List that source too, or mend the position.",
    )
    CALIBRATIONS_FIXED = (
        False,
        "The model misfits so that it was fitted with the PSFs held fixed.",
    )
    HOST_LEVEL = (
        False,
        "The light curve's zero level depends on the host's model. Give absent_before or "
        "absent_after.",
    )
    MISFIT = (
        False,
        "It, or a galaxy in its blend, has structure that its model lacks. Errors allow for that.",
    )
    BUDGET_SPENT = (
        True,
        "It spent its `budget` of work, so has only its best fit so far, with Gaussian errors.",
    )

    def __init__(self, severe: bool, description: str) -> None:
        self.severe = severe
        self.description = description

    @property
    def column(self) -> str:
        """The column's name, less the model's label."""
        return f"flag_{self.name.lower()}"
