"""The active methods as functions of a model."""

import dataclasses
import math
from typing import Literal

from torch import Tensor

from torchuq._core.arrays import ArrayLike, Model, as_count, as_points
from torchuq._core.criterion import DEFAULT_THRESHOLD, Fails, FailureCriterion, System, Threshold
from torchuq._core.errors import warn_unconverged
from torchuq._core.names import Output
from torchuq._core.randomness import Stream
from torchuq.distributions import Inputs
from torchuq.reliability.active.campaign import Campaign
from torchuq.reliability.active.driver import Driver
from torchuq.reliability.active.emulators.classification import ClassifierInterval
from torchuq.reliability.active.exploration import FEW_INPUTS
from torchuq.reliability.active.options import Acquisition, EmulatorChoice, LearningOptions, Stop
from torchuq.reliability.active.report import conclude
from torchuq.reliability.derivatives import Derivatives
from torchuq.reliability.errors.learned import reliability_method
from torchuq.reliability.limit_state import LimitState
from torchuq.reliability.result import Reliability, after_earlier_calls
from torchuq.reliability.sampling.subset import LEVEL_PROBABILITY, simulate_subsets
from torchuq.surrogates.processes.user_kernels import KernelChoice

_ADVICE = "raise `budget`"
_MOST_DEFAULT_BUDGET = 2000  # A fit's time grows as the cube of the runs.
_GRADIENT_POINTS = 12  # Enough to show the ten or so directions that the structured process can use.
_MOST_GRADIENT_FRACTION = 0.25  # Of the budget. The rest is needed for values.
_ENOUGH_TO_SAMPLE = 5000  # With fewer runs, subset simulation would be no better than an unconverged emulator.
_MOST_DECADES = 12  # The rarest probability that the fall-back plans its levels for is 1e-12.


@reliability_method
def estimate(
    model: Model,
    inputs: Inputs,
    *,
    budget: int | None = None,
    tolerance: float = 0.1,
    batch: int | None = None,
    acquisition: Acquisition = "probability",
    kernel: KernelChoice | None = None,
    emulator: EmulatorChoice | None = None,
    x: ArrayLike | None = None,
    y: ArrayLike | None = None,
    confidence: float = 0.95,
    output: Output = None,
    system: System = "series",
    threshold: Threshold = DEFAULT_THRESHOLD,
    fails: Fails = "below",
    surrogate_error: bool = True,
    seed: int | None = 0,
) -> Reliability:
    """A failure probability in few runs, by whichever emulator suits the model. `message` says what was chosen.

    Outputs that are only pass or fail get a classifier. Others get the regression that best predicts runs left out of
    it, chosen anew as they grow. Capped and rounded outputs are read as bounds, and one that is the least of two modes
    is split. With many inputs, gradients from autograd replace most of the first design. If no emulator converges and
    thousands of runs are left in the budget, they go to subset simulation on the model itself.

    Args:
        model: from points `(n, d)` to outputs `(n,)` or `(n, m)`, or a dict of them.
        inputs: the distribution of its inputs.
        budget: the most new runs. By default 400, or with many inputs 200 and 5 for each.
        tolerance: stop when the emulator's error in the probability is within this fraction of it.
        batch: the runs at each step, for parallel solvers. None is a twelfth of those so far.
        acquisition: what the next run should do most for: the "probability" itself, the point with the least "u",
            the expected "feasibility", or the "variance" anywhere. Or a BoTorch acquisition function, as its class, a
            function that makes one of a model, or `{"name": ...}`. The model is the margin at physical points.
        kernel: that of a Gaussian process on the physical inputs, as for `GaussianProcess`, to be the emulator.
        emulator: any surrogate with a std, of which a copy is fitted to each margin, in place of the method's own.
        x: the points `(k, d)` of runs that you already have. They do not count as `calls`.
        y: their outputs: by name, or else all of the model's, or the chosen ones alone.
        confidence: that of the interval, which includes the emulator's error.
        output: the outputs that can fail: a name, a position, or a list of those. By default, all.
        system: with several outputs, "series" fails when any does and "parallel" when all do.
        threshold: the output at which failure begins: one number, or one for each output, by name or as a list.
        fails: whether failure is at or "below" the threshold, or at or "above" it. Likewise one, or one for each.
        surrogate_error: whether the interval includes the error of a model that is or calls a surrogate.
        seed: for the designs and the population. With the same seed and a run store, a second call repeats no run.

    Returns:
        The probability and its interval, with the runs as `x` and `y`. `details` names the "emulator".

    >>> from torchuq import Normal
    >>> result = estimate(lambda x: x[:, 0] - x[:, 1], Inputs({"R": Normal(9, 0.6), "S": Normal(6, 0.8)}))
    >>> round(result.beta, 1), result.calls < 30
    (3.0, True)
    """
    driver = Driver(model, inputs, FailureCriterion(threshold, fails, system), output, x, y, confidence, seed)
    options = LearningOptions(
        "estimate", tolerance, batch=batch, acquisition=acquisition, kernel=kernel, emulator=emulator
    )
    limit = driver.limit
    budget = _checked_budget(budget, limit)
    can_fall_back = budget - _default_budget(limit) >= _ENOUGH_TO_SAMPLE
    learning_budget = _default_budget(limit) if can_fall_back else budget
    can_afford_gradients = _MOST_GRADIENT_FRACTION * learning_budget >= _GRADIENT_POINTS
    can_use_gradients = options.kernel is None and options.emulator is None
    gradients = _typical_gradients(limit, seed) if can_afford_gradients and can_use_gradients else None

    campaign = driver.learn(options, learning_budget, gradients)
    if campaign.loop.shortfall is not None and can_fall_back:
        return _fall_back_on_sampling(limit, campaign, budget, tolerance, seed)
    result = conclude(campaign, _ADVICE)
    if gradients is not None and result.converged:
        return dataclasses.replace(result, message=f"{result.message}, with gradients from autograd")
    return result


@reliability_method
def ak_mcs(
    model: Model,
    inputs: Inputs,
    *,
    budget: int | None = None,
    tolerance: float = 0.1,
    batch: int | None = 1,
    acquisition: Acquisition = "probability",
    kernel: KernelChoice | None = None,
    emulator: EmulatorChoice | None = None,
    stop: Stop = "error",
    initial: int | None = None,
    population: int | None = None,
    x: ArrayLike | None = None,
    y: ArrayLike | None = None,
    confidence: float = 0.95,
    output: Output = None,
    system: System = "series",
    threshold: Threshold = DEFAULT_THRESHOLD,
    fails: Fails = "below",
    surrogate_error: bool = True,
    seed: int | None = 0,
) -> Reliability:
    """A Gaussian process that learns the boundary among Monte Carlo points.

    It suits up to about 15 inputs and probabilities down to 1e-4. From Echard, Gayton and Lemaire (2011), *AK-MCS: an
    active learning reliability method combining Kriging and Monte Carlo simulation*.

    Args:
        model: from points `(n, d)` to outputs `(n,)` or `(n, m)`, or a dict of them.
        inputs: the distribution of its inputs.
        budget: the most new runs. By default 400, or with many inputs 200 and 5 for each.
        tolerance: stop when the emulator's error in the probability is within this fraction of it.
        batch: the runs at each step, for parallel solvers. None is a twelfth of those so far.
        acquisition: what the next run should do most for: the "probability" itself, the point with the least "u",
            the expected "feasibility", or the "variance" anywhere. Or a BoTorch acquisition function, as its class, a
            function that makes one of a model, or `{"name": ...}`. The model is the margin at physical points.
        kernel: that of a Gaussian process on the physical inputs, as for `GaussianProcess`, to be the emulator.
        emulator: any surrogate with a std, of which a copy is fitted to each margin, in place of the method's own.
        stop: "error" stops at `tolerance`; "u" at the classic U >= 2 for every candidate.
        initial: the size of the first design, with the runs in `x`.
        population: the candidates to begin with. They grow until their sampling error is an eighth of `tolerance`.
        x: the points `(k, d)` of runs that you already have. They do not count as `calls`.
        y: their outputs: by name, or else all of the model's, or the chosen ones alone.
        confidence: that of the interval, which includes the emulator's error.
        output: the outputs that can fail: a name, a position, or a list of those. By default, all.
        system: with several outputs, "series" fails when any does and "parallel" when all do.
        threshold: the output at which failure begins: one number, or one for each output, by name or as a list.
        fails: whether failure is at or "below" the threshold, or at or "above" it. Likewise one, or one for each.
        surrogate_error: whether the interval includes the error of a model that is or calls a surrogate.
        seed: for the designs and the population. With the same seed and a run store, a second call repeats no run.

    Returns:
        The probability and its interval, with the runs as `x` and `y`. `details` names the "emulator".
    """
    driver = Driver(model, inputs, FailureCriterion(threshold, fails, system), output, x, y, confidence, seed)
    options = LearningOptions(
        "ak_mcs", tolerance, initial, batch, population, acquisition, stop, kernel=kernel, emulator=emulator
    )
    return _run(driver, options, budget)


@reliability_method
def ak_is(
    model: Model,
    inputs: Inputs,
    *,
    centres: ArrayLike | None = None,
    budget: int | None = None,
    tolerance: float = 0.1,
    batch: int | None = 1,
    acquisition: Acquisition = "probability",
    kernel: KernelChoice | None = None,
    emulator: EmulatorChoice | None = None,
    stop: Stop = "error",
    initial: int | None = None,
    population: int | None = None,
    x: ArrayLike | None = None,
    y: ArrayLike | None = None,
    confidence: float = 0.95,
    output: Output = None,
    system: System = "series",
    threshold: Threshold = DEFAULT_THRESHOLD,
    fails: Fails = "below",
    surrogate_error: bool = True,
    seed: int | None = 0,
) -> Reliability:
    """`ak_mcs` with an importance-sampling population, for small probabilities.

    After Echard, Gayton, Lemaire and Relun (2013), *A combined importance sampling and Kriging reliability method for
    small failure probabilities with time-demanding numerical models*.

    Args:
        model: from points `(n, d)` to outputs `(n,)` or `(n, m)`, or a dict of them.
        inputs: the distribution of its inputs.
        centres: physical points `(k, d)` about which the population lies, such as FORM's design points. Without them it
            follows the failure regions of the Gaussian process, which costs no runs and is not tied to one region.
        budget: the most new runs. By default 400, or with many inputs 200 and 5 for each.
        tolerance: stop when the emulator's error in the probability is within this fraction of it.
        batch: the runs at each step, for parallel solvers. None is a twelfth of those so far.
        acquisition: what the next run should do most for: the "probability" itself, the point with the least "u",
            the expected "feasibility", or the "variance" anywhere. Or a BoTorch acquisition function, as its class, a
            function that makes one of a model, or `{"name": ...}`. The model is the margin at physical points.
        kernel: that of a Gaussian process on the physical inputs, as for `GaussianProcess`, to be the emulator.
        emulator: any surrogate with a std, of which a copy is fitted to each margin, in place of the method's own.
        stop: "error" stops at `tolerance`; "u" at the classic U >= 2 for every candidate.
        initial: the size of the first design, with the runs in `x`.
        population: the candidates to begin with. They grow until their sampling error is an eighth of `tolerance`.
        x: the points `(k, d)` of runs that you already have. They do not count as `calls`.
        y: their outputs: by name, or else all of the model's, or the chosen ones alone.
        confidence: that of the interval, which includes the emulator's error.
        output: the outputs that can fail: a name, a position, or a list of those. By default, all.
        system: with several outputs, "series" fails when any does and "parallel" when all do.
        threshold: the output at which failure begins: one number, or one for each output, by name or as a list.
        fails: whether failure is at or "below" the threshold, or at or "above" it. Likewise one, or one for each.
        surrogate_error: whether the interval includes the error of a model that is or calls a surrogate.
        seed: for the designs and the population. With the same seed and a run store, a second call repeats no run.

    Returns:
        The probability and its interval, with the runs as `x` and `y`. `details` names the "emulator".
    """
    driver = Driver(model, inputs, FailureCriterion(threshold, fails, system), output, x, y, confidence, seed)
    points = None if centres is None else as_points(centres, "centres", columns=inputs.names)
    options = LearningOptions(
        "ak_is",
        tolerance,
        initial,
        batch,
        population,
        acquisition,
        stop,
        centres=points,
        kernel=kernel,
        emulator=emulator,
    )
    return _run(driver, options, budget)


@reliability_method
def al_svm(
    model: Model,
    inputs: Inputs,
    *,
    degree: int = 4,
    interval: ClassifierInterval = "distance",
    budget: int | None = None,
    tolerance: float = 0.15,
    batch: int | None = 1,
    initial: int | None = None,
    population: int | None = None,
    x: ArrayLike | None = None,
    y: ArrayLike | None = None,
    confidence: float = 0.95,
    output: Output = None,
    system: System = "series",
    threshold: Threshold = DEFAULT_THRESHOLD,
    fails: Fails = "below",
    surrogate_error: bool = True,
    seed: int | None = 0,
) -> Reliability:
    """A polynomial SVM that learns the boundary from pass or fail alone.

    It suits a few inputs and outputs that jump. The interval moves the boundary each way in proportion to the distance
    from the nearest run, so its confidence is nominal. After Pepper (2021), *UQ and AI: Data Fusion, Inverse
    Identification, and Multiscale Uncertainty Propagation in Aerospace Components*, ch. 5.

    Args:
        model: from points `(n, d)` to outputs `(n,)` or `(n, m)`, or a dict of them.
        inputs: the distribution of its inputs.
        degree: that of the polynomial. It is raised when it cannot separate the runs.
        interval: "distance" needs only pass or fail. "values" is the source's (5.19 to 5.21): it fits the runs' margins
            as a function of the SVM's value, and shifts that by the squared distance from the nearest run. It is
            often too narrow, and a warning then gives the other.
        budget: the most new runs. By default 400, or with many inputs 200 and 5 for each.
        tolerance: stop when the emulator's error in the probability is within this fraction of it.
        batch: the runs at each step, for parallel solvers. None is a twelfth of those so far.
        initial: the size of the first design, with the runs in `x`.
        population: the candidates to begin with. They grow until their sampling error is an eighth of `tolerance`.
        x: the points `(k, d)` of runs that you already have. They do not count as `calls`.
        y: their outputs: by name, or else all of the model's, or the chosen ones alone.
        confidence: that of the interval, which includes the emulator's error.
        output: the outputs that can fail: a name, a position, or a list of those. By default, all.
        system: with several outputs, "series" fails when any does and "parallel" when all do.
        threshold: the output at which failure begins: one number, or one for each output, by name or as a list.
        fails: whether failure is at or "below" the threshold, or at or "above" it. Likewise one, or one for each.
        surrogate_error: whether the interval includes the error of a model that is or calls a surrogate.
        seed: for the designs and the population. With the same seed and a run store, a second call repeats no run.

    Returns:
        The probability and its interval, with the runs as `x` and `y`. `details` names the "emulator".
    """
    driver = Driver(model, inputs, FailureCriterion(threshold, fails, system), output, x, y, confidence, seed)
    options = LearningOptions("al_svm", tolerance, initial, batch, population, degree=degree, interval=interval)
    return _run(driver, options, budget)


@reliability_method
def gsir(
    model: Model,
    inputs: Inputs,
    *,
    predictors: int = 1,
    kernel: Literal["rbf", "linear"] = "rbf",
    budget: int | None = None,
    tolerance: float = 0.1,
    batch: int | None = None,
    acquisition: Acquisition = "probability",
    stop: Stop = "error",
    initial: int | None = None,
    population: int | None = None,
    x: ArrayLike | None = None,
    y: ArrayLike | None = None,
    confidence: float = 0.95,
    output: Output = None,
    system: System = "series",
    threshold: Threshold = DEFAULT_THRESHOLD,
    fails: Fails = "below",
    surrogate_error: bool = True,
    seed: int | None = 0,
) -> Reliability:
    """Generalised sliced inverse regression with a Gaussian process and importance sampling, for many inputs.

    A `GSIR` surrogate learns on a population about the one-step design point, which suits one failure region for each
    output. If failure turns out to lie elsewhere too, it goes on as `estimate` would. After Yin (2022), *Efficient
    Uncertainty Quantification with High Dimensionality*, ch. 3.

    Args:
        model: from points `(n, d)` to outputs `(n,)` or `(n, m)`, or a dict of them.
        inputs: the distribution of its inputs.
        predictors: how many nonlinear combinations of the inputs the output is taken to depend on.
        kernel: that of the reduction. "linear" makes it classical sliced inverse regression.
        budget: the most new runs. By default 400, or with many inputs 200 and 5 for each.
        tolerance: stop when the emulator's error in the probability is within this fraction of it.
        batch: the runs at each step, for parallel solvers. None is a twelfth of those so far.
        acquisition: what the next run should do most for: the "probability" itself, the point with the least "u",
            the expected "feasibility", or the "variance" anywhere. Or a BoTorch acquisition function, as its class, a
            function that makes one of a model, or `{"name": ...}`. The model is the margin at physical points.
        stop: "error" stops at `tolerance`; "u" at the classic U >= 2 for every candidate.
        initial: the size of the first design, with the runs in `x`.
        population: the candidates to begin with. They grow until their sampling error is an eighth of `tolerance`.
        x: the points `(k, d)` of runs that you already have. They do not count as `calls`.
        y: their outputs: by name, or else all of the model's, or the chosen ones alone.
        confidence: that of the interval, which includes the emulator's error.
        output: the outputs that can fail: a name, a position, or a list of those. By default, all.
        system: with several outputs, "series" fails when any does and "parallel" when all do.
        threshold: the output at which failure begins: one number, or one for each output, by name or as a list.
        fails: whether failure is at or "below" the threshold, or at or "above" it. Likewise one, or one for each.
        surrogate_error: whether the interval includes the error of a model that is or calls a surrogate.
        seed: for the designs and the population. With the same seed and a run store, a second call repeats no run.

    Returns:
        The probability and its interval, with the runs as `x` and `y`. `details` names the "emulator".
    """
    driver = Driver(model, inputs, FailureCriterion(threshold, fails, system), output, x, y, confidence, seed)
    options = LearningOptions(
        "gsir", tolerance, initial, batch, population, acquisition, stop, predictors=predictors, kernel=kernel
    )
    return _run(driver, options, budget)


def _run(driver: Driver, options: LearningOptions, budget: int | None) -> Reliability:
    campaign = driver.learn(options, _checked_budget(budget, driver.limit))
    return conclude(campaign, _ADVICE)


def _default_budget(limit: LimitState) -> int:
    return min(max(400, 200 + 5 * limit.space.dimension), _MOST_DEFAULT_BUDGET)


def _checked_budget(budget: int | None, limit: LimitState) -> int:
    return _default_budget(limit) if budget is None else as_count(budget, "budget", at_least=0)


def _typical_gradients(limit: LimitState, seed: int | None) -> Tensor | None:
    """The margins' gradients at a few random points, when there are many inputs and autograd gives each for one run."""
    space = limit.space
    if space.dimension <= FEW_INPUTS or any(space.discrete):
        return None
    derivatives = Derivatives(limit)
    u = Stream(seed, space.device).normal(_GRADIENT_POINTS, space.dimension)
    if not derivatives.try_autograd(u[:1]):
        return None
    gradients = derivatives.jacobian(u, margins=u[:, :0])  # Only differences would need the margins.
    return gradients if gradients.isfinite().all() and gradients.any() else None


def _fall_back_on_sampling(
    limit: LimitState, campaign: Campaign, budget: int, tolerance: float, seed: int | None
) -> Reliability:
    """Spend the rest of the budget on subset simulation of the model, after no emulator converged."""
    spent = limit.adapter.calls
    remaining = budget - spent
    guess, _ = campaign.loop.estimate()
    decades = math.ceil(-math.log10(guess)) if guess > 10.0**-_MOST_DECADES else _MOST_DECADES
    expected_levels = decades + 2  # One for each factor of ten, and two in case the guess is too high.
    enough_samples = int(60 * expected_levels / tolerance**2)  # Empirical: each level adds variance of up to 60 / n.
    samples = min(remaining // expected_levels, enough_samples)

    own_count = LimitState(limit.adapter, limit.space.inputs, limit.criterion)
    result = simulate_subsets(own_count, samples, LEVEL_PROBABILITY, remaining // samples, campaign.confidence, seed)
    message = result.message or "no emulator converged, so the model itself was sampled by subset simulation"
    converged = result.converged
    if converged and (result.cov or 0) > tolerance:
        converged = False
        message = f"{message}, which left an error of {result.cov:.0%}: {_ADVICE}"
        warn_unconverged(f"estimate: {message}")
    return dataclasses.replace(
        result,
        method="estimate",
        calls=limit.adapter.calls,
        failed_runs=limit.adapter.failures,
        message=message,
        converged=converged,
        history=after_earlier_calls(result.history, spent),
        x=campaign.x,
        y=campaign.y,
    )
