"""The stored format: its version, its tables and how a model describes itself in them.

run.json                   the configuration, the bands, the exposures and the models
samples/LABEL/PART.parquet one row an outer draw; a source's rows are adjacent
fits/LABEL/PART.parquet    one row a source, fitted or not, in the order of the samples
stamps/PART.parquet        one row for each exposure of each source
catalog.parquet            one row a source, in the order of the input
"""

import dataclasses
import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, fields
from typing import Any, Self

import numpy as np
import pyarrow as pa

from epochfit.arrays import Array
from epochfit.flags import Flag
from epochfit.interfaces.parameter import Parameter
from epochfit.shapelets import Basis
from epochfit_registry import InputError, Plugin

FORMAT_VERSION = 1
METADATA_KEY = b"epochfit"
# The catalogue's record of which operator set which flag, so that measuring again can clear it.
NOTES = "operator_notes"
# The columns of `fits/LABEL` that every file of this format has. It has gained the others since
# its first release: where a file lacks one, a flag is read as false and anything else as null.
REQUIRED_IN_FITS = frozenset(
    {
        *("id", "group", "row", "n_draws", "listed_ra", "listed_dec", "listed_x", "listed_y"),
        *("epoch", "log_evidence", "log_evidence_err", "log_evidence_absent", "ess", "pareto_k"),
        *("chi2", "n_pixels", "n_exposures", "likelihood", "stamp_radius", "best_parameters"),
        *("best_coefficients", "exposures", "bands", "mjd", "psf_covariance", "noise"),
        *("flag_not_fitted", "flag_no_data", "flag_failed", "flag_masked", "flag_low_ess"),
        *("flag_heavy_tails", "flag_not_converged", "flag_poor_fit", "flag_prior_edge"),
        *("flag_operator_failed", "flag_edge", "flag_missing_band", "flag_bad_psf"),
        *("flag_spoilt_stamp", "flag_flux_varies", "flag_truncated", "flag_group_split"),
        "flag_undefined",
    }
)


def field(name: str, dtype: pa.DataType, unit: str = "", description: str = "") -> pa.Field:
    """A field that carries its unit and description."""
    return pa.field(name, dtype, metadata={"unit": unit, "description": description})


def tag_of(column: pa.Field, key: str) -> str:
    """A field's `unit`, `description`, `model` or `operator`; empty if it has none."""
    return str((column.metadata or {}).get(key.encode(), b"").decode())


def check_version(version: Any, where: str) -> None:
    """Refuse what a later release wrote."""
    if version != FORMAT_VERSION:
        later = isinstance(version, int | float) and version > FORMAT_VERSION
        cure = "Upgrade epochfit." if later else "It is damaged; restore it."
        raise InputError(
            f"{where} has format version {version!r}, and this release reads version "
            f"{FORMAT_VERSION}. {cure}"
        )


@dataclass(frozen=True, eq=False)
class Description:
    """All that is needed to read one model's samples, with neither pixels nor its plugin."""

    label: str
    parameters: tuple[Parameter, ...]
    """The model's and then the prior's own, with the priors that the fit used."""
    n_model_parameters: int
    flux: Array
    """(coefficient,): the flux of each basis function."""
    basis: Basis | None
    bands: tuple[str, ...]
    """The run's bands: the blocks of the coefficients, unless `per_exposure`."""
    per_exposure: bool
    moves: bool
    """Whether the position holds only at each source's epoch."""
    pixel_scale: float | None
    """Arcsec a pixel where positions are pixels; None where they are on the sky."""
    plugins: dict[str, dict[str, Any]]
    """The selections of `model`, `coefficients`, `prior` and `sampler`."""
    versions: dict[str, str]
    """The version of each distribution that supplied a plugin."""
    wavelengths: Mapping[str, float] = dataclasses.field(default_factory=dict)
    """In nm, for each band whose wavelength the exposure table gave or its name implies."""
    parts: tuple["Description", ...] = ()
    """A composite's, each labelled with its name, in the order of their functions."""
    classes: tuple[type[Plugin], ...] = ()
    """Plugins that are not installed, but were given to `run` or `open_run`. Not stored."""
    prior_is_vague: bool | None = None
    """What the prior said of itself; None in a run that did not record it."""

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The first release's pickles lack these.
        vars(self).update({"wavelengths": {}, "parts": (), "classes": ()} | state)

    @property
    def competes(self) -> bool:
        """Whether its evidence can be compared with another model's."""
        if self.prior_is_vague is None:
            # Such a run had one vague prior to choose from.
            return self.plugins.get("prior", {}).get("plugin") != "free_epochs"
        return not self.prior_is_vague

    def to_json(self) -> str:
        plain = {
            **vars(self),
            "format_version": FORMAT_VERSION,
            "parameters": [asdict(parameter) for parameter in self.parameters],
            "flux": self.flux.tolist(),
            "basis": self.basis.to_dict() if self.basis else None,
            "parts": [json.loads(part.to_json()) for part in self.parts],
        }
        del plain["classes"]
        del plain["wavelengths"]  # which a stored run takes from its exposures
        return json.dumps(plain)

    @classmethod
    def from_json(cls, text: str | bytes, where: str = "this file") -> Self:
        try:
            plain = json.loads(text)
            check_version(plain.get("format_version"), where)
            plain["parameters"] = tuple(
                _from_keys(Parameter, {"within": "uniform"} | p) for p in plain["parameters"]
            )
            plain["flux"] = np.array(plain["flux"], float)
            plain["basis"] = plain["basis"] and Basis.from_dict(plain["basis"])
            plain["bands"] = tuple(plain["bands"])
            parts = (cls.from_json(json.dumps(part), where) for part in plain.get("parts", ()))
            plain.setdefault("prior_is_vague", None)
            return _from_keys(cls, plain | {"wavelengths": {}, "parts": (*parts,), "classes": ()})
        except InputError:
            raise
        except (AttributeError, LookupError, TypeError, ValueError) as error:
            raise InputError(
                f"{where} has a damaged description of a model; restore it. ({error!r})"
            ) from None


def _from_keys(cls: Any, plain: Mapping[str, Any]) -> Any:
    """A dataclass from JSON. Other keys are ignored, so that a later release may add some."""
    return cls(**{own.name: plain[own.name] for own in fields(cls)})


def _identity(id_type: pa.DataType) -> list[pa.Field]:
    return [
        field("id", id_type, "", "the source's id, as given"),
        field("group", pa.int64(), "", "the blend that the source was fitted in"),
    ]


def samples_schema(description: Description, id_type: pa.DataType) -> pa.Schema:
    """The schema of `samples/LABEL`."""
    floats = pa.list_(pa.float32())
    columns = [
        *_identity(id_type),
        field("hypothesis", pa.int32(), "", "which models the group's members had"),
        field("draw", pa.int32(), "", "with group and hypothesis, names one joint draw"),
        field("weight", pa.float64(), "", "posterior weight; sums to 1 for the source"),
        *(field(p.name, pa.float64(), p.unit, p.description) for p in description.parameters),
        field("inner_weight", floats, "", "weight of each inner draw; sums to 1 for the row"),
        field("log_prior", floats, "", "ln p(parameters, coefficients) of each inner draw"),
        field(
            "coefficients",
            floats,
            "nJy",
            "flattened (inner draw, band or exposure, coefficient); NaN for a missing band",
        ),
    ]
    return pa.schema(columns, metadata={METADATA_KEY: description.to_json()})


def fits_schema(description: Description, id_type: pa.DataType) -> pa.Schema:
    """The schema of `fits/LABEL`."""
    real = pa.float64()
    on_sky = description.pixel_scale is None
    axes, unit = (("ra", "dec"), "deg") if on_sky else (("x", "y"), "pix")
    columns = [
        *_identity(id_type),
        field("row", pa.int64(), "", "the source's row in the input, from 0"),
        field("n_draws", pa.int32(), "", "its rows among the samples; 0 if it was not fitted"),
        *(field(f"listed_{axis}", real, unit, "the listed position") for axis in axes),
        field("epoch", real, "d", "the MJD at which the position holds"),
        field("log_evidence", real, "", "ln of the evidence over that with this source absent"),
        field("log_evidence_err", real, "", "Monte Carlo error of log_evidence"),
        field("log_evidence_absent", real, "", "ln of the evidence with this source absent"),
        field("ess", real, "", "effective sample size in the nonlinear parameters"),
        field("pareto_k", real, "", "tail index of the importance weights"),
        field("chi2", real, "", "χ² at the best fit, over the group's pixels"),
        field("n_pixels", pa.int64(), "", "pixels used, over all exposures"),
        field("n_exposures", pa.int32(), "", "exposures used"),
        field(
            "likelihood", pa.string(), "", "what weighted the draws: coadd, expansion or exposures"
        ),
        field(
            "regime", pa.string(), "", "how well the model fitted: good, misfit, poor or hopeless"
        ),
        field("position_limit", real, "", "deviations at which the position's prior was cut off"),
        field("stamp_radius", real, "arcsec", "radius of the pixels used around the source"),
        field("best_parameters", pa.list_(real), "", "the parameters at the best fit"),
        field("best_coefficients", pa.list_(real), "nJy", "flattened (block, coefficient)"),
        field("exposures", pa.list_(pa.int32()), "", "each block's exposure, for a variable"),
        field("bands", pa.list_(pa.string()), "", "each block's band, for a variable"),
        field("mjd", pa.list_(real), "d", "each block's time, for a variable"),
        field(
            "scale_weights",
            pa.list_(real),
            "1/nJy",
            "for a variable: each block's weight in the error of scale that its band shares",
        ),
        field(
            "psf_covariance",
            pa.list_(real),
            "arcsec2",
            "flattened (band, [xx, xy, yy]): weighted mean of the PSFs' adaptive moments",
        ),
        field("noise", pa.list_(real), "nJy", "for each band, the flux error of a point source"),
        field(
            "shared_errors",
            pa.list_(pa.string()),
            "",
            "the errors that its exposures share, if the data constrain any; each is a unit normal",
        ),
        field(
            "shared_if_present",
            pa.list_(real),
            "",
            "their posterior, flattened (error, [covariance with each, mean at zero, slope in each "
            "of the model's parameters and, unless it is variable, coefficients])",
        ),
        field(
            "shared_if_absent",
            pa.list_(real),
            "",
            "the same with this source absent, and so with no slopes",
        ),
        field(
            "misfit_parameters",
            pa.list_(real),
            "",
            "flattened (mode, model's parameter): the independent errors, each at 1σ, that were "
            "added to its draws for a galaxy's misfit; null if none were, or if it is variable",
        ),
        field(
            "misfit_coefficients",
            pa.list_(real),
            "nJy",
            "flattened (mode, band, coefficient): the same errors, in the coefficients",
        ),
        field(
            "wing_error",
            real,
            "",
            "fractional error of its total flux, alike in all bands, from wings that the model "
            "assumes; the coefficients lack it",
        ),
        *(field(flag.column, pa.bool_(), "", flag.description) for flag in Flag),
    ]
    return pa.schema(columns, metadata={METADATA_KEY: description.to_json()})


def stamps_schema(id_type: pa.DataType) -> pa.Schema:
    """The schema of `stamps`. Its values are those of the group's most probable hypothesis."""
    single = pa.float32()
    return pa.schema(
        [
            *_identity(id_type),
            field("exposure", pa.int32(), "", "the exposure's row, from 0"),
            field("status", pa.string(), "", "used, spoilt, bad_psf or masked"),
            field("flux_ratio", single, "", "the flux on this exposure over the model's"),
            field("flux_ratio_err", single, "", "its error, from the pixels' noise alone"),
            field(
                "offsets",
                pa.list_(pa.struct([("name", pa.string()), ("value", single), ("error", single)])),
                "",
                "each calibration's inferred offset, in its own unit; null unless save_offsets",
            ),
            field("reason", pa.string(), "", "why it gives no point of a light curve; else null"),
        ]
    )
