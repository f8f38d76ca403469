"""Wrappers that say which of a model's coefficients reach which exposure."""

from epochfit.plugin import Model, Selection, Sharing


class Multiband(Sharing):
    """One coefficient vector a band; the bands share the nonlinear parameters."""

    name = "multiband"
    per_exposure = False

    def default_prior(self, model: Model) -> Selection:
        return model.default_prior()


class Variable(Sharing):
    """One coefficient vector an exposure; all share the nonlinear parameters."""

    name = "variable"
    per_exposure = True

    def default_prior(self, model: Model) -> Selection:
        return "free_epochs"
