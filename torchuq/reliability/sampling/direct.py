"""Plain Monte Carlo."""

import math

import torch

from torchuq._core.arrays import Model, as_count, as_fraction, as_number
from torchuq._core.criterion import DEFAULT_THRESHOLD, Fails, FailureCriterion, System, Threshold
from torchuq._core.names import Output
from torchuq._core.progress import progress
from torchuq._core.randomness import Stream
from torchuq.distributions import Inputs
from torchuq.reliability.errors.learned import reliability_method
from torchuq.reliability.limit_state import LimitState
from torchuq.reliability.result import History, Reliability
from torchuq.reliability.sampling.statistics import FailureMoments, exact_interval, warn_of_failed_runs

_DEFAULT_SAMPLES = 10**5
_DEFAULT_MOST_SAMPLES = 10**8  # With a target: enough for a 10% error at a probability of 1e-6.
_BULK_SAMPLES = 10**5  # Above this the time to draw the points matters, and the faster generator is used.
_FIRST_BATCH = 1000  # Batches double from here, which gives the history a point for each doubling.
_FIRST_BATCH_WITH_TARGET = 100  # Smaller, since a likely failure meets its target in a few hundred runs.
_BATCH_VALUES = 2**20  # The most values in a batch: 8 MB, whatever the number of samples.
_SPARE_BYTES = 31 * 2**20  # Just under the largest block that the allocator takes note of.
_HISTORY_GROWTH = 1.1  # The sample grows by this factor between rows of the history, which keeps that short.


@reliability_method
def monte_carlo(
    model: Model,
    inputs: Inputs,
    samples: int | None = None,
    *,
    target_cov: float | None = None,
    confidence: float = 0.95,
    output: Output = None,
    system: System = "series",
    threshold: Threshold = DEFAULT_THRESHOLD,
    fails: Fails = "below",
    surrogate_error: bool = True,
    seed: int | None = 0,
) -> Reliability:
    """The fraction of random points that fail. Memory does not grow with their number.

    The interval is the exact one of Clopper and Pearson (1934), *The use of confidence or fiducial limits illustrated
    in the case of the binomial*.

    Args:
        model: from points `(n, d)` to outputs `(n,)` or `(n, m)`, or a dict of them.
        inputs: the distribution of its inputs.
        samples: how many points, 100,000 by default. With `target_cov` it is the most, 100 million by default.
        target_cov: stop once the estimate's coefficient of variation is down to this.
        confidence: that of the interval.
        output: the outputs that can fail: a name, a position, or a list of those. By default, all.
        system: with several outputs, "series" fails when any does and "parallel" when all do.
        threshold: the output at which failure begins: one number, or one for each output, by name or as a list.
        fails: whether failure is at or "below" the threshold, or at or "above" it. Likewise one, or one for each.
        surrogate_error: whether the interval includes the error of a model that is or calls a surrogate.
        seed: for the points.

    Returns:
        The probability and its interval. `details["failing"]` is the number of points that failed.

    >>> from torchuq import Normal
    >>> lower, upper = monte_carlo(lambda x: 2 - x[:, 0], Inputs({"u": Normal()})).interval
    >>> lower < 0.02275 < upper
    True
    """
    limit = LimitState(model, inputs, FailureCriterion(threshold, fails, system), output)
    confidence = as_fraction(confidence, "confidence")
    target = None if target_cov is None else as_number(target_cov, "target_cov", positive=True)
    if samples is None:
        samples = _DEFAULT_SAMPLES if target is None else _DEFAULT_MOST_SAMPLES
    most = as_count(samples, "samples")

    stream = Stream(seed, limit.space.device)
    draw = stream.bulk_normal if most > _BULK_SAMPLES else stream.normal
    largest_batch = max(_BATCH_VALUES // len(inputs), 1)
    if most > largest_batch:
        _let_batches_reuse_memory()
    history = History("monte_carlo", limit.space.device)
    moments = FailureMoments(limit.space)
    count = 0
    failing = 0
    cov = math.inf
    finished = False
    with progress("Sampling", None if target else most) as advance, torch.no_grad():
        while not finished:
            size = min(_batch_size(count, cov, target), largest_batch, most - count)
            u = draw(size, limit.space.dimension)
            failing_points = u[limit.combine(limit.margins(u)) <= 0]
            moments.add(failing_points)
            count += size
            failing += len(failing_points)
            cov = math.sqrt(1 / failing - 1 / count) if failing else math.inf
            finished = count == most or (target is not None and cov <= target)
            if finished or not history.steps or count >= _HISTORY_GROWTH * history.steps[-1].calls:
                history.add(count, failing / count, exact_interval(failing, count, confidence, limit.adapter.failures))
            advance(size)

    interval = history.steps[-1].interval
    problem = None
    if not failing:
        problem = (
            f"none of {count:,} points failed, so all that is known is a probability below {interval[1]:.3g}. "
            "Use more samples, or subset_simulation"
        )
    elif target is not None and cov > target:
        problem = f"the coefficient of variation is still {cov:.3g} after {count:,} points: raise `samples`"
    warn_of_failed_runs("monte_carlo", limit.adapter.failures, count)
    return history.conclude(
        failing / count,
        problem,
        interval=interval,
        confidence=confidence,
        cov=cov,
        calls=count,
        failed_runs=limit.adapter.failures,
        importance=moments.importance(),
        _failing=moments.sample(),
        details={"failing": failing},
    )


def _batch_size(count: int, cov: float, target: float | None) -> int:
    """How many points to run next, after `count` have left the coefficient of variation at `cov`."""
    doubling = max(count, _FIRST_BATCH)
    if target is None:
        return doubling
    if not count:
        return _FIRST_BATCH_WITH_TARGET
    still_needed = int(count * min((cov / target) ** 2 - 1, 1))  # The error falls as the root of the sample size.
    return min(doubling, max(still_needed, count // 20))  # At least 5% more, so that the end takes few batches.


def _let_batches_reuse_memory() -> None:
    """The GNU allocator keeps freed memory only up to twice the largest block that it has seen freed.

    A batch frees several blocks, so each would get new pages from the system, which takes a third of the time with a
    cheap model. One larger block, never written to, prevents that.
    """
    torch.empty(_SPARE_BYTES, dtype=torch.uint8, device="cpu")
