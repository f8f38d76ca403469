"""The page on flags."""

from epochfit.plugin import Flag
from reference.markdown import table


def paragraphs():
    yield "# Flags"
    yield (
        "Each model `M` of each source has a boolean column for every flag. Read the flags of the\n"
        "model whose values you use: a galaxy is rightly a `poor_fit` as a star."
    )
    yield "## Severe flags"
    yield "Any of these also sets `M_flag`: do not trust this model's values."
    yield _table(flag for flag in Flag if flag.severe)
    yield "## Other flags"
    yield "These leave `M_flag` unset."
    yield _table(flag for flag in Flag if not flag.severe)
    yield "[Forced photometry](columns.md#forced-photometry) has flags of its own."


def _table(flags):
    return table(["Column", "Meaning"], ([f"`M_{f.column}`", f.description] for f in flags))
