"""One group's fit, from top to bottom:

    weigh the pixels → optimise → diagnose → choose a likelihood and sample

The pixels come from `survey.cutting`, and the result goes to `fitting.records` as rows.
"""

import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from epochfit.arrays import Array
from epochfit.core.member import Member, Pose
from epochfit.fitting.parts import Part, Parts, split
from epochfit.fitting.sampling import Outcome, Regime, sample
from epochfit.fitting.scene import Scene, Setup
from epochfit.fitting.search import Known, Search, present_in, with_label
from epochfit.fitting.thresholds import THRESHOLDS
from epochfit.interfaces.sampler import Sampler
from epochfit.interfaces.stack import Stack
from epochfit.interfaces.weights import normalized
from epochfit.interfaces.wrappers import Grouping, Hypothesis
from epochfit.survey.cutting import Cutout
from epochfit.survey.neighbours import Cleared

Labels = list[list[str]]
"""The models to fit to each member."""
Accounts = list[dict[Hypothesis, float]]
"""For each member: the hypotheses that count, under each of its labels and with it absent. Each
has the log prior of what it says of the others."""


@dataclass(frozen=True, eq=False)
class Fitted:
    """The posteriors of a group's members."""

    cutout: Cutout
    labels: Labels
    parts: Parts
    accounts: Accounts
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


def fit_group(
    setup: Setup, cleared: Cleared, labels: Labels, ids: Sequence[str], known: Known
) -> GroupResult:
    """Fit each member, whose id sets its random numbers, under each of its `labels`."""
    # 1. Settle the weights and the stamps, once for all the models.
    search = _without_artefacts(_with_photon_noise(setup, cleared, labels, known), cleared, labels)
    search = _with_plausible_psfs(search, labels)
    cutout = search.scene.cutout
    labels = _with_epochs(setup, cutout, measurable(cutout, labels))
    if not any(labels):
        return GroupResult(cutout)

    # 2. Optimise the hypotheses, and keep those that bear on some member.
    parts, accounts = _weigh_hypotheses(search, labels)
    wanted = [hypothesis for own in accounts for hypothesis in own]

    # 3. Diagnose each, sample it as far as it deserves, and allow for a galaxy's misfit.
    outcomes = {}
    for part in parts.each:
        hypotheses = list(dict.fromkeys(map(part.own, wanted)))
        best = max(hypotheses, key=part.search.score)
        for hypothesis in filter(any, hypotheses):
            rng = random_numbers(setup.config.seed, ids, hypothesis)
            fits, sampler = part.search.fits(hypothesis), _sampler(setup, hypothesis)
            regime = _diagnose(part, hypothesis, best)
            outcome = sample(part.search.scene, fits, regime, sampler, rng)
            if regime is not Regime.HOPELESS:
                part.search.adopt(hypothesis, outcome.fit)
                own = part.search.residuals(hypothesis).model_error
                outcome = outcome.widened(
                    own or parts.error_from_others(hypothesis, outcome.fit), rng
                )
            outcomes[hypothesis] = outcome
    return GroupResult(cutout, Fitted(cutout, labels, parts, accounts, outcomes))


def measurable(cutout: Cutout, labels: Labels) -> Labels:
    """`labels`, less those of the members that the stamps cannot measure."""
    return [own if seen else [] for own, seen in zip(labels, cutout.measurable, strict=True)]


def _with_epochs(setup: Setup, cutout: Cutout, labels: Labels) -> Labels:
    """`labels`, less those of variables that are absent from every stamp that could show them."""
    varying = {label for label, r in setup.config.recipes.items() if r.sharing.per_exposure}
    return [
        [label for label in own if label not in varying or cutout.epochs[:, member].any()]
        for member, own in enumerate(labels)
    ]


def first_search(setup: Setup, cleared: Cleared, known: Known) -> Search:
    """The data's own photon noise serves for a rough fit, and keeps a bright core's weight sane."""
    stack = cleared.stack
    noisier = stack.with_photon_noise(stack.pixels + cleared.light) if stack.has_gain else stack
    return Search(Scene.of(setup, cleared, noisier), known)


def _with_photon_noise(setup: Setup, cleared: Cleared, labels: Labels, known: Known) -> Search:
    """Take it from a model. The data's own would favour low pixels, and bias fluxes."""
    search, stack = first_search(setup, cleared, known), cleared.stack
    if not (stack.has_gain and any(labels)):
        return search
    light = light_of(stack, *search.sketch(labels)[1:]) + cleared.light
    return search.reweighted(Scene.of(setup, cleared, stack.with_photon_noise(light)))


def light_of(stack: Stack, members: Sequence[Member], poses: Sequence[Pose]) -> Array:
    """(exposure, ny, nx): the light of some members."""
    pairs = zip(members, poses, strict=True)
    light = sum(
        member.lights(stack, pose.values[None], pose.coefficients) for member, pose in pairs
    )
    return np.reshape(light, stack.pixels.shape)


def _without_artefacts(search: Search, cleared: Cleared, labels: Labels) -> Search:
    """Set aside any stamp whose residuals hold something that the others lack."""
    setup = search.scene.setup
    for _ in range(THRESHOLDS.max_inspections if setup.config.fit.reject_artefacts else 0):
        shown = measurable(cleared.cutout, labels)
        if not any(shown) or not (found := search.residuals(search.lead(shown)).artefacts()):
            break
        spoilt, cutout = np.isin(cleared.stack.exposures, list(found)), cleared.cutout
        cleared = replace(cleared, cutout=replace(cutout, artefacts=cutout.artefacts | found))
        cleared = cleared.without(spoilt, "spoilt")
        search = Search(Scene.of(setup, cleared, search.scene.stack[~spoilt]))
    return search


def _with_plausible_psfs(search: Search, labels: Labels) -> Search:
    """A galaxy that its model misfits can drag the PSFs far out of their prior, and its neighbours
    with them. It is then drawn through the PSFs as they are stated."""
    scene = search.scene
    if not any(labels := measurable(scene.cutout, labels)):
        return search
    about = search.fits(lead := search.lead(labels))[0].about
    work, count = about.work_on_psfs()
    placements = list(scene.cutout.placements)
    for (index, _), member, own in zip(present_in(lead), about.members, work, strict=True):
        if member.model.ellipses and own > THRESHOLDS.significance**2 * max(count, 1):
            placements[index] = replace(placements[index], nominal_psf=True)
    if not any(placement.nominal_psf for placement in placements):
        return search
    cutout = replace(scene.cutout, placements=tuple(placements))
    return Search(
        Scene(scene.setup, cutout, scene.stack, scene.nuisance, scene.members), search.known
    )


def _weigh_hypotheses(search: Search, labels: Labels) -> tuple[Parts, Accounts]:
    """Split the group into parts, and find the likely models of each member's neighbours."""
    blend, lead = search.scene.setup.config.blend, search.lead(labels)
    options: list[list[str | None]] = [[*own, None] for own in labels]
    if not blend or len(labels) == 1:
        return split(search, lead), [{with_label(lead, 0, label): 0.0 for label in options[0]}]
    for _ in range(2):
        parts = split(search, lead)
        accounts = blend.hypotheses(options, lead, parts.score)
        # Members are held as the lead has them, so it must fit as well as any hypothesis.
        likeliest = max((h for own in accounts for h in own), key=parts.score)
        best = tuple(new or old for new, old in zip(likeliest, lead, strict=True))
        if len(parts.each) == 1 or parts.chi2_gain(lead, best) < THRESHOLDS.better_lead:
            break
        lead = best
    score = cache(parts.score)
    return parts, [
        _under_each_label(blend, options, likeliest, score, member) if own else {}
        for member, own in enumerate(labels)
    ]


def _under_each_label(
    blend: Grouping,
    options: list[list[str | None]],
    start: Hypothesis,
    score: Callable[[Hypothesis], float],
    member: int,
) -> dict[Hypothesis, float]:
    """One member's accounts. Its neighbours' likely models are sought afresh under each of its own:
    where it is absent, the star beside it may become a galaxy that covers them both."""
    accounts: dict[Hypothesis, float] = {}
    for label in options[member]:
        given = [[label] if i == member else own for i, own in enumerate(options)]
        kept = blend.hypotheses(given, with_label(start, member, label), score)[member]
        # Their priors sum to 1, and must be put on one scale with those of the other labels.
        _, total = normalized(
            np.array([blend.log_prior(with_label(h, member, None)) for h in kept])
        )
        accounts |= {with_label(h, member, label): prior + total for h, prior in kept.items()}
    distinct = {with_label(h, member, None): prior for h, prior in accounts.items()}
    _, total = normalized(np.array(list(distinct.values())))
    return {hypothesis: float(prior - total) for hypothesis, prior in accounts.items()}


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
