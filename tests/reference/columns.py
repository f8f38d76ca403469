"""The page on the output's columns. They are those that the code writes for no source."""

import numpy as np
import pyarrow as pa
from astropy.io.fits import Header

from epochfit.interfaces import format
from epochfit.plugin import Operator, Samples
from epochfit.results.catalog.columns import CatalogBuilder
from epochfit.results.catalog.measuring import Measurer
from epochfit.results.catalog.parameters import Parameters
from epochfit.results.forced import photometry
from epochfit.results.lensing.catalog import shear_schema
from epochfit.scene.job import prepare
from reference.configuration import built_ins
from reference.markdown import table

INTRODUCTION = """\
The input's columns are in [Your own data](../your-data.md). Here `M` is a model's label and `B` a
band. A value is a posterior mean, and `NAME_err` beside it is the posterior standard deviation, in
the same unit. What could not be measured is null, and [flagged](flags.md). AB 31.4 is 1 nJy.
Ellipticities have x to the west and y to the north, as in GalSim."""
OTHERS = """\
A prior's own parameters, such as a [redshift](../colors.md) or a [peak time](../light-curves.md),
have columns as a model's do. A `mixture` prior adds [class probabilities](../morphology.md) to
`morphology`."""
MODELS = {
    "star": "point",
    "galaxy": {"plugin": "shapelet", "basis": {"scales": [1.0], "orders": [4]}},
    "sersic": "sersic",
    "mover": "moving_point",
    "varying": {"plugin": "point", "coefficients": "variable"},
}
SETTINGS = {"flux": {"limits": True}, "odds": {"model": "mover", "against": "star"}}
NOTES = {
    "best": "Bands A and B that are adjacent in wavelength also have `best_color_A_B` and `_err`.",
    "flux": "The intervals and limits need `limits = true`.",
    "odds": "The name follows the settings; here `model` is `mover` and `against` is `star`.",
}
ID = pa.int64()


def paragraphs():
    models = _descriptions()
    builder = CatalogBuilder()
    operators = [cls(**SETTINGS.get(name, {})) for name, cls in built_ins(Operator).items()]
    for description in models.values():
        empty = Samples.empty(description, ID)
        builder.add_fits(description, empty.sources)
        builder.add_measured(empty, np.zeros(0, int), map(Measurer, [Parameters(), *operators]))
    builder.compare(operators)
    yield from ("# Columns", INTRODUCTION, "## `catalog.parquet`")
    yield "One row a source, in the order of the input. Each model also has [its flags](flags.md)."
    yield _catalog(builder.table.schema, "")
    yield "### Parameters"
    yield (
        "Every model has the position. `shapelet` adds the ellipse, `sersic` that and its index,\n"
        "`moving_point` the motion, and `free_epochs` its scale.\n"
        "Without a WCS, `x` and `y`, in pixels from 0, replace `ra`\n"
        "and `dec`."
    )
    yield _catalog(builder.table.schema, Parameters.name)
    yield OTHERS
    for operator in operators:
        yield f"### From `{operator.name}`"
        yield NOTES.get(operator.name)
        yield _catalog(builder.table.schema, operator.name)
    yield "## `light_curves.parquet`"
    yield _stored(Samples.empty(models["varying"], ID).light_curves.schema)
    yield "## `samples/LABEL`"
    yield "One row an outer draw. Every nonlinear parameter has a column, as `dx` and `dy` do."
    yield _stored(format.samples_schema(models["star"], ID))
    yield "## `fits/LABEL`"
    yield "One row a source, followed by the [flags](flags.md) that the fit set."
    fits = format.fits_schema(models["star"], ID)
    yield _stored(field for field in fits if not field.name.startswith("flag_"))
    yield "## `stamps`"
    yield "One row for each exposure of each source."
    yield _stored(format.stamps_schema(ID))
    yield "## Forced photometry"
    yield "The file that [`epochfit force`](../colors.md#forced-photometry) writes."
    yield _stored(photometry.forced_schema(ID))
    yield "## Shear"
    yield "The file that [`epochfit shear`](../lensing.md) writes. With no WCS it has `x` and `y`."
    yield _stored(shear_schema(ID))


def _descriptions():
    """The models' descriptions, for a survey of one blank exposure in the band B."""
    wcs = {"CTYPE1": "RA---TAN", "CTYPE2": "DEC--TAN", "CDELT1": -1e-4, "CDELT2": 1e-4}
    wcs |= {"CRVAL1": 0.0, "CRVAL2": 0.0, "CRPIX1": 5.0, "CRPIX2": 5.0}
    star = np.exp(-0.125 * np.square(np.mgrid[-7:8, -7:8]).sum(axis=0))
    exposure = {"image": np.zeros((9, 9)), "sigma": 1.0, "sky": 0.0, "psf": star, "band": "B"}
    exposure |= {"wcs": Header(wcs), "zeropoint": 30.0, "mjd": 60000.0}
    sources = {"id": [1], "ra": [0.0], "dec": [0.0]}
    return prepare({"exposures": [exposure], "sources": sources, "models": MODELS}).descriptions


def _tag(field, key):
    return field.metadata.get(key.encode(), b"").decode()


def _catalog(schema, operator):
    """The columns that one operator wrote for any model, each with its error."""
    rows = {}
    for field in schema:
        label = _tag(field, "model")
        name = f"M{field.name.removeprefix(label)}" if label else field.name
        if _tag(field, "operator") != operator or name.startswith("M_flag_") or name in rows:
            continue
        if name.endswith("_err") and _tag(field, "description").startswith("posterior standard"):
            rows[name.removesuffix("_err")][0] = f"`{name.removesuffix('_err')}`, `_err`"
        else:
            rows[name] = [f"`{name}`", _tag(field, "unit"), _tag(field, "description")]
    return table(["Column", "Unit", "Meaning"], rows.values())


def _stored(fields):
    rows = ([f"`{f.name}`", _type(f), _tag(f, "unit"), _tag(f, "description")] for f in fields)
    return table(["Column", "Type", "Unit", "Meaning"], rows)


def _type(field):
    kind = field.type
    if field.name == "id":
        return "int64, uint64 or string"
    if pa.types.is_list(kind):
        return f"list of {_type(kind.value_field)}"
    if pa.types.is_struct(kind):
        return f"({', '.join(part.name for part in kind)})"
    return f"float{kind.bit_width}" if pa.types.is_floating(kind) else str(kind)
