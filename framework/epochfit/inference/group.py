"""One group's fit, from top to bottom:

    its pixels less the rest of the scene → optimise → diagnose → choose a likelihood and sample

The pixels come from `scene.cutting`, and the result goes to `inference.records` as rows.
"""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from epochfit.inference.parts import Part, Parts, split
from epochfit.inference.problem import Labels, Setup
from epochfit.inference.sampling import Outcome, Regime, sample
from epochfit.inference.search import present_in, with_label
from epochfit.inference.thresholds import THRESHOLDS
from epochfit.interfaces.sampler import Sampler
from epochfit.interfaces.weights import normalized
from epochfit.interfaces.wrappers import Grouping, Hypothesis
from epochfit.scene.cutting import Cutout

Classifications = list[dict[Hypothesis, float]]
"""For each member: the hypotheses that count, under each of its labels and with it absent. Each
has the log prior of what it says of the others."""


@dataclass(frozen=True, eq=False)
class Fitted:
    """The posteriors of a group's members."""

    cutout: Cutout
    labels: Labels
    parts: Parts
    classifications: Classifications
    outcomes: dict[Hypothesis, Outcome]
    """By what a hypothesis says of one part."""


@dataclass(frozen=True, eq=False)
class GroupResult:
    """What became of a group."""

    cutout: Cutout
    """Less any stamps that were set aside."""
    fitted: Fitted | None = None
    failures: dict[tuple[int, str], str] = field(default_factory=dict)
    """The traceback of each (member, label) that raised an exception."""


def fit_group(setup: Setup, cutout: Cutout, labels: Labels, ids: Sequence[str]) -> GroupResult:
    """Fit each member, whose id sets its random numbers, under each of its `labels`."""
    # 1. Settle the stamps and the PSFs, once for all the models.
    for inspection in range(THRESHOLDS.max_inspections, -1, -1):
        if not (cutout.stack and any(fitted := _measurable(setup, cutout, labels))):
            return GroupResult(cutout)
        parts = split(setup, cutout, fitted)
        if not inspection or not (mended := _without_artefacts(parts) or _with_stated_psfs(parts)):
            break
        cutout = mended

    # 2. Optimise the hypotheses, and keep those that bear on some member.
    classifications = _weigh_hypotheses(parts)
    wanted = [hypothesis for own in classifications for hypothesis in own]

    # 3. Diagnose each, sample it as far as it deserves, and allow for a galaxy's misfit.
    outcomes = {}
    for part in parts.each:
        hypotheses = list(dict.fromkeys(map(part.own, wanted)))
        best = max(hypotheses, key=part.search.score)
        for hypothesis in filter(any, hypotheses):
            rng = random_numbers(setup.config.seed, ids, hypothesis)
            fits, sampler = part.search.fits(hypothesis), _sampler(setup, hypothesis)
            regime = _diagnose(part, hypothesis, best)
            outcome = sample(part.search.problem, fits, regime, sampler, rng)
            if regime is not Regime.HOPELESS:
                part.search.adopt(hypothesis, outcome.fit)
                outcome = outcome.widened(part.search.residuals(hypothesis).model_error, rng)
            outcomes[hypothesis] = outcome
    return GroupResult(cutout, Fitted(cutout, fitted, parts, classifications, outcomes))


def _measurable(setup: Setup, cutout: Cutout, labels: Labels) -> Labels:
    """`labels`, less those of the members whose core no stamp has, and those of variables that are
    absent from every stamp that has it."""
    varying = {label for label, r in setup.config.recipes.items() if r.sharing.per_exposure}
    return [
        [label for label in own if seen and (label not in varying or cutout.epochs[:, i].any())]
        for i, (own, seen) in enumerate(zip(labels, cutout.measurable, strict=True))
    ]


def _without_artefacts(parts: Parts) -> Cutout | None:
    """The cutout less any stamp whose residuals hold something that the others lack."""
    found, cutout = dict[int, str](), parts.cutout
    for search in (part.search for part in parts.each if parts.setup.config.fit.reject_artefacts):
        found |= search.residuals(search.reference).artefacts()
    if not (found and cutout.stack):
        return None
    rejected = np.isin(cutout.stack.exposures, list(found))
    return replace(cutout, artefacts=cutout.artefacts | found).without(rejected, "spoilt")


def _with_stated_psfs(parts: Parts) -> Cutout | None:
    """A galaxy that its model misfits can drag the PSFs far out of their prior, and its neighbours
    with them. It is then drawn through the PSFs as they are stated."""
    placements = list(parts.cutout.placements)
    for search in (part.search for part in parts.each):
        linearization = search.fits(search.reference)[0].linearization
        work, count = linearization.work_on_psfs()
        for index, member, own in zip(
            search.problem.members, linearization.members, work, strict=True
        ):
            if member.model.ellipses and own > THRESHOLDS.significance**2 * max(count, 1):
                placements[index] = replace(placements[index], nominal_psf=True)
    if placements == list(parts.cutout.placements):
        return None
    return replace(parts.cutout, placements=tuple(placements))


def _weigh_hypotheses(parts: Parts) -> Classifications:
    """Find the likely models of each member's neighbours."""
    blend, reference = parts.setup.config.blend, parts.reference()
    options: list[list[str | None]] = [[*own, None] for own in parts.labels]
    if not blend or len(options) == 1:
        return [{(label,): 0.0 for label in options[0]}]
    score = cache(parts.score)
    return [
        _under_each_label(blend, options, reference, score, member) if own else {}
        for member, own in enumerate(parts.labels)
    ]


def _under_each_label(
    blend: Grouping,
    options: list[list[str | None]],
    start: Hypothesis,
    score: Callable[[Hypothesis], float],
    member: int,
) -> dict[Hypothesis, float]:
    """The neighbours' likely classifications, sought afresh under each of one member's labels:
    where it is absent, the star beside it may become a galaxy that covers them both."""
    classifications: dict[Hypothesis, float] = {}
    for label in options[member]:
        given = [[label] if i == member else own for i, own in enumerate(options)]
        kept = blend.hypotheses(given, with_label(start, member, label), score)[member]
        # Their priors sum to 1, and must be put on one scale with those of the other labels.
        _, total = normalized(
            np.array([blend.log_prior(with_label(h, member, None)) for h in kept])
        )
        classifications |= {
            with_label(h, member, label): prior + total for h, prior in kept.items()
        }
    distinct = {with_label(h, member, None): prior for h, prior in classifications.items()}
    _, total = normalized(np.array(list(distinct.values())))
    return {hypothesis: float(prior - total) for hypothesis, prior in classifications.items()}


def _diagnose(part: Part, hypothesis: Hypothesis, best: Hypothesis) -> Regime:
    search, present = part.search, present_in(hypothesis)
    trails = search.score(best) - search.score(hypothesis)
    # A wide prior alone, such as a free light curve's, makes no hypothesis hopeless.
    fits_worse = search.chi2(hypothesis) - search.chi2(best)
    is_whole = len(present) == len(part.members)
    if trails > search.hopeless and (fits_worse > search.hopeless or not is_whole):
        return Regime.HOPELESS
    residuals = search.residuals(hypothesis)
    if all(map(residuals.is_unusable, range(len(present)))):
        return Regime.POOR
    return Regime.MISFIT if all(map(residuals.misfits, range(len(present)))) else Regime.GOOD


def _sampler(setup: Setup, hypothesis: Hypothesis) -> Sampler:
    """The members' samplers may differ; that of the hardest member serves them all."""
    recipes = [setup.config.recipes[label] for _, label in present_in(hypothesis)]
    return max(
        recipes, key=lambda r: (not r.sampler.best_fit_only, len(r.model.parameters))
    ).sampler


def random_numbers(seed: int, ids: Sequence[str], purpose: object) -> np.random.Generator:
    """A generator that depends on nothing but its arguments."""
    digest = hashlib.sha256(repr((list(ids), purpose)).encode()).digest()
    return np.random.default_rng([seed, int.from_bytes(digest[:16])])
