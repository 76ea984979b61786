"""The result of a campaign."""

from typing import Any

import torch

from torchuq._core.criterion import system_margin
from torchuq._core.errors import warn_inaccurate
from torchuq._core.gaussian import normal_cdf
from torchuq.reliability.active.campaign import Campaign
from torchuq.reliability.active.caution import has_stalled, no_answer_probability
from torchuq.reliability.active.emulators.interface import TINY_STD
from torchuq.reliability.active.estimator import Estimator
from torchuq.reliability.active.loop import Loop
from torchuq.reliability.active.populations import Population
from torchuq.reliability.plots import LearnedBoundary
from torchuq.reliability.result import Reliability
from torchuq.reliability.sampling.statistics import FailureMoments, normal_score
from torchuq.reliability.space import NormalSpace
from torchuq.simulation.adapter import failed_rows

_GRID = 81  # The nodes along each side of the figure of the boundary.
_PADDING = 0.3  # How far that reaches beyond the runs, in standard deviations.
_NOISE_REACH = 4  # Noise takes a margin that is this many of its standard deviations above 0 to failure too seldom.


@torch.no_grad()
def conclude(campaign: Campaign, advice: str) -> Reliability:
    """The estimate from the runs so far. If more would help, it is not converged, and its warning ends in `advice`."""
    loop = campaign.loop
    done = campaign.is_done()
    if not done and loop.estimator is not None:
        loop.estimator.refine()
    probability, own_interval = loop.estimate()
    loop.history.revise(probability, own_interval)
    interval = loop.reported_interval()
    unanswered = int(failed_rows(campaign.y).sum())
    if unanswered:
        warn_inaccurate(f"{campaign.options.method}: {unanswered} runs gave no answer. {_on_crashes(loop.estimator)}")
    if campaign.options.method == "al_svm" and campaign.options.interval == "values" and loop.estimator is not None:
        _warn_if_narrow(interval, loop.estimator, campaign.confidence)
    if campaign.options.method == "gsir" and campaign.options.kernel == "linear":
        warn_inaccurate(
            'gsir: the interval of kernel="linear" often misses the truth, since it leaves out the error of the '
            "learned direction. Use the default kernel, or estimate"
        )
    description = {} if loop.estimator is None else _describe(campaign, loop.estimator)
    return loop.history.conclude(
        probability,
        loop.shortfall if done else f"{loop.shortfall}{_what_would_help(loop, advice)}",
        interval=interval,
        confidence=campaign.confidence,
        calls=loop.calls,
        failed_runs=unanswered,
        x=campaign.x,
        y=campaign.y,
        **description,
    )


def _warn_if_narrow(interval: tuple[float, float], estimator: Estimator, confidence: float) -> None:
    """The "values" interval shrinks as the square of the gaps between runs, which is faster than the error does."""
    classifier = estimator.emulator.classifier
    assert classifier is not None
    population = estimator.population
    sides = classifier.sides_by_distance(population.u, estimator.assessment.posterior.mean, normal_score(confidence))
    lower, upper = (min(float(population.weights[side].sum()), 1.0) for side in sides)
    if lower < interval[0] or upper > interval[1]:
        warn_inaccurate(
            f'al_svm: interval="values" often misses the truth. The default, "distance", gives {lower:.3g} to '
            f"{upper:.3g} from these runs"
        )


def _what_would_help(loop: Loop, advice: str) -> str:
    """The end of an unconverged result's message. `advice` says how to make more runs."""
    if has_stalled(loop.history.steps):
        return (
            ", and the latest half of the runs has hardly helped. Return each failure mode as its own output, "
            "unclipped and with all its digits; or use subset_simulation, which takes thousands of runs"
        )
    if loop.estimator is not None and not loop.has_explored:
        return f". The interval reaches 1, since the runs are too few to rule out another failure mode: {advice}"
    return f": {advice}"


def _on_crashes(estimator: Estimator | None) -> str:
    """How runs without an answer were counted."""
    if estimator is None or estimator.emulator.no_answer is None:
        return "Nothing is known of the outputs there"
    if estimator.emulator.no_answer_fails:
        return "No run with an answer has failed, so points near them count as failing, except in the lower bound"
    if estimator.emulator.no_answer_where_safe is None:
        return "They lie where the runs nearby show failure, or cannot rule it out"
    return (
        "The probability takes the outputs there to continue those nearby. The interval's upper end counts such runs "
        f"as failures, which adds up to {no_answer_probability(estimator.emulator):.2g}"
    )


def _describe(campaign: Campaign, estimator: Estimator) -> dict[str, Any]:
    """The fields of the result that come from the emulator."""
    assessment = estimator.assessment
    moments = _failure_moments(campaign.space, estimator)
    emulators = " and ".join(dict.fromkeys(part.name for part in estimator.emulator.parts))
    return {
        "message": f"learned {emulators}, and took its probability by {_sampling_name(estimator.population)}",
        "cov": assessment.cov,
        "importance": moments.importance(),
        "_failing": moments.sample(),
        "details": {
            "emulator": emulators,
            "population": len(estimator.population.u),
            "emulator_bounds": (assessment.lower, assessment.upper),
            "least_u": assessment.least_u,
        },
        "_plane": _learned_boundary(campaign, estimator) if campaign.space.dimension == 2 else None,
    }


def _sampling_name(population: Population) -> str:
    if population.is_monte_carlo:
        return "Monte Carlo"
    return "adaptive importance sampling" if population.is_adaptive else "importance sampling"


def _failure_moments(space: NormalSpace, estimator: Estimator) -> FailureMoments:
    """Those of the population's points that fail on the emulator."""
    population = estimator.population
    mean, _, noise_std = estimator.assessment.posterior
    may_fail = mean < _NOISE_REACH * noise_std
    chance = normal_cdf(-mean[may_fail] / noise_std[may_fail].clamp(min=TINY_STD))
    weights = chance * population.weights[may_fail] / max(estimator.assessment.probability, 1e-300)
    moments = FailureMoments(space)
    moments.add(population.u[may_fail], weights)
    return moments


def _learned_boundary(campaign: Campaign, estimator: Estimator) -> LearnedBoundary:
    """The emulator's margin on a grid about the runs, for two inputs."""
    space = campaign.space
    runs = campaign.loop.u
    sides = [
        torch.linspace(low - _PADDING, high + _PADDING, _GRID, dtype=torch.float64, device=space.device)
        for low, high in zip(runs.amin(0).tolist(), runs.amax(0).tolist(), strict=True)
    ]
    grid = torch.stack(torch.meshgrid(*sides, indexing="ij"), -1).flatten(0, 1)
    first, second = space.to_physical(grid)[:, space.varying].T.reshape(2, _GRID, _GRID)
    margins = campaign.criterion.margins(campaign.y, campaign.labels)
    return LearnedBoundary(
        first=first,
        second=second,
        margin=estimator.emulator.margin(grid).reshape(_GRID, _GRID),
        points=campaign.x[:, space.varying],
        failed=(system_margin(margins, campaign.criterion.system) <= 0).double(),
        names=space.names,
    )
