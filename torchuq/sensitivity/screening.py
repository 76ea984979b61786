"""Morris's screening: which of many inputs matter, from few runs."""

import math
from typing import TYPE_CHECKING

import torch
from scipy.special import stdtrit
from torch import Tensor

from torchuq._core.arrays import Model, as_count, as_fraction, chunks, to_numpy
from torchuq._core.autograd import outside_inference_mode
from torchuq._core.errors import InputError
from torchuq._core.figures import BLUE, GREY, MOST_BARS, draw_bars, literal, new_figure, with_unit
from torchuq._core.limits import ARRAY_VALUES, check_limit
from torchuq._core.names import Output
from torchuq._core.randomness import Stream
from torchuq._core.uncertainty import fractions_of_error
from torchuq.distributions import Inputs, Marginal, Uniform
from torchuq.distributions.inputs import check_inputs
from torchuq.simulation.adapter import ModelAdapter
from torchuq.simulation.descriptions import OutputGroup
from torchuq.simulation.indices import Indices, Series
from torchuq.simulation.randomness import nudged, variance_of_repeats, warn_of_noise
from torchuq.simulation.sensitivity import ADVICE_ON_FAILURES, surrogate_rms_error, typical_width

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_OUTERMOST_SCORE = math.sqrt(3)  # A uniform variable reaches this many stds, so equal stds get equal steps.
_REPEATS = 2  # Runs that are made twice, to see whether the model is random.
# Screening is about small effects, so it heeds noise down to this fraction of the variance,
_NEGLIGIBLE_NOISE = 1e-8
_ROUND_OFF = 100  # unless it is within so many of the model's machine epsilons of the output.
_MOST_LABELLED = 8
_CHUNK_VALUES = 2**17  # Few enough to stay in the processor's cache while the model reads them.


class ElementaryEffects(Indices):
    """How far the output moves over each input's range, in its own units: `(d,)`, or `(d, m)` for `m` outputs.

    Attributes:
        names: the inputs.
        mu_star: the mean size of an input's effects, by which the inputs are ranked.
        mu_star_interval: the ends of its interval along a further axis.
        mu: their mean, whose sign is the direction.
        sigma: their standard deviation. It is large beside `mu_star` if the input acts nonlinearly or with others.
        noise_std: for a random model, the std of its noise, whose part has been taken out. Otherwise None.
        calls: the model runs that they took.
        output_names: the label of each output column, if the model gives names.
        output_units: the unit of each output and axis that has one.
        output_axes: the axis of each output that is a curve.
        error_sources: the fractions of the intervals' squared widths that are due to "sampling" and to a "surrogate".
    """

    mu_star: Tensor
    mu_star_interval: Tensor
    mu: Tensor
    sigma: Tensor
    noise_std: Tensor | None = None

    _title = "Morris screening"
    _ranked_by = "μ*"
    _quantity = "μ*, the mean size of the effects"

    def _series(self) -> Series:
        return {"μ*": (self.mu_star, self.mu_star_interval)}

    def _rounded(self, value: Tensor) -> float:
        return float(f"{value:.3g}")

    def _draw(self, group: OutputGroup) -> "Figure":
        """The ranking, beside the scatter of the effects against their size."""
        mu_star = to_numpy(self._columns(self.mu_star, group.columns).mean(1))
        sigma = to_numpy(self._columns(self.sigma, group.columns).mean(1))
        interval = to_numpy(self.mu_star_interval.reshape(len(self.names), -1, 2)[:, group.columns].mean(1))
        figure, (left, right) = new_figure(2, height=max(3.2, 1.2 + 0.25 * min(len(self.names), MOST_BARS)))
        label = literal(with_unit(self._quantity, group.unit))
        draw_bars(left, self.names, {"μ*": mu_star}, label, [interval], "%.3g")
        right.plot([0, mu_star.max()], [0, mu_star.max()], color=GREY, linewidth=0.8, linestyle="--")
        right.scatter(mu_star, sigma, color=BLUE, s=18, clip_on=False)
        for row in (-mu_star).argsort()[:_MOST_LABELLED]:
            if mu_star[row] > mu_star.max() / 20:
                place = (mu_star[row], sigma[row])
                right.annotate(literal(self.names[row]), place, (4, 4), textcoords="offset points", fontsize=8)
        right.set(xlabel=label, ylabel="σ: nonlinearity and interactions", xlim=0, ylim=0)
        return figure


@outside_inference_mode
def morris(
    model: Model,
    inputs: Inputs,
    trajectories: int = 20,
    *,
    levels: int = 4,
    confidence: float = 0.95,
    output: Output = None,
    surrogate_error: bool = True,
    seed: int | None = 0,
) -> ElementaryEffects:
    """Rank the inputs from `trajectories` (d + 1) + 2 runs, by changing one at a time from many starting points.

    An effect is the change of the output over the step, as a fraction of the input's range. A uniform input's range is
    its bounds. Any other's is from its 4% to its 96% point, which for a normal one is as many stds wide. See Morris,
    1991, "Factorial sampling plans for preliminary computational experiments", and for μ* Campolongo, Cariboni and
    Saltelli, 2007, "An effective screening design for sensitivity analysis of large models".

    Args:
        model: from points `(n, d)` to outputs `(n,)` or `(n, m)`.
        inputs: their distribution. They must be independent.
        trajectories: how many effects are found for each input.
        levels: the even number of values that each input takes. A step is half that many levels long.
        confidence: of the intervals.
        output: which outputs to analyse: a name, a position, or a list. By default, all.
        surrogate_error: whether the intervals include the error of a model that is or calls a surrogate.
        seed: for the trajectories.

    Returns:
        The mean size, the mean and the scatter of each input's effects.

    >>> inputs = Inputs({"a": Uniform(0, 2), "b": Uniform(0, 2)})
    >>> morris(lambda x: 3 * x[:, 0] - x[:, 1], inputs).mu.round().tolist()
    [6.0, -2.0]
    """
    count = as_count(trajectories, "trajectories", at_least=2)
    levels = as_count(levels, "levels", at_least=2)
    as_fraction(confidence, "confidence")
    if levels % 2:
        raise InputError(f"levels must be even, so that each is visited equally often; got {levels}")
    if not check_inputs(inputs).independent:
        raise InputError(
            "Morris screening moves one input at a time, which dependent inputs do not do: use sensitivity.shapley, or "
            "screen Inputs that have the same marginals and no dependence"
        )
    check_limit("values", count * (len(inputs) + 1) * len(inputs), ARRAY_VALUES, "lower trajectories")
    adapter = ModelAdapter(model, inputs, output)
    stream = Stream(seed)
    with torch.no_grad():
        before, after, fractions = _steps(inputs, levels, count, stream)
        changes, noise_std = _run_trajectories(adapter, inputs, before, after, stream)

    fractions = fractions.to(changes.device).reshape(*fractions.shape, *[1] * (changes.ndim - 2))
    effects = changes / fractions
    step = fractions.pow(-2).mean(0).rsqrt()  # Each input's typical one, by which an error of the runs is divided.
    noise_variance = 0 if noise_std is None else 2 * (noise_std / step) ** 2  # That of one effect.

    def without_noise(size: Tensor) -> Tensor:
        return (size.clamp(min=0).square() - 2 / math.pi * noise_variance).clamp(min=0).sqrt()

    sizes = effects.abs().mean(0)
    reach = stdtrit(count - 1, 0.5 + confidence / 2) * effects.abs().std(0) / math.sqrt(count)
    calls = adapter.calls
    widths = {"sampling": typical_width(torch.stack([-reach, reach], -1))}
    error = surrogate_rms_error(adapter, inputs, seed) if surrogate_error else None
    if error is not None:
        from_surrogate = math.sqrt(2) * error.reshape(reach.shape[1:]) / step
        widths["surrogate"] = typical_width(torch.stack([-from_surrogate, from_surrogate], -1))
        reach = torch.hypot(reach, from_surrogate)
    return ElementaryEffects(
        names=inputs.names,
        mu_star=without_noise(sizes),
        mu_star_interval=torch.stack([without_noise(sizes - reach), without_noise(sizes + reach)], -1),
        mu=effects.mean(0),
        sigma=(effects.var(0) - noise_variance).clamp(min=0).sqrt(),
        noise_std=noise_std,
        calls=calls,
        error_sources=fractions_of_error(widths),
        output_names=adapter.output_names,
        output_units=adapter.output_units,
        output_axes=adapter.output_axes,
    )


def _grid(inputs: Inputs, levels: int) -> Tensor:
    """The values `(levels, d)` that each input takes, on the host. A discrete one reaches both of its ends."""
    fractions = torch.linspace(0, 1, levels, dtype=torch.float64)
    return torch.stack([_values(marginal, fractions) for marginal in inputs.on_host().marginals], 1)


def _values(marginal: Marginal, fractions: Tensor) -> Tensor:
    if isinstance(marginal, Uniform):
        return marginal.icdf(fractions)
    values = marginal.from_normal(_OUTERMOST_SCORE * (2 * fractions - 1))
    if marginal.discrete and values[0] == values[-1]:
        return marginal.icdf(fractions)
    return values


def _steps(inputs: Inputs, levels: int, count: int, stream: Stream) -> tuple[Tensor, Tensor, Tensor]:
    """Each input's value `(count, d)` before and after its step, and the step's fraction of its range, on the host."""
    grid = _grid(inputs, levels)
    # Each input starts equally often from each level.
    starts = (stream.uniform(count, len(inputs)).argsort(0) + stream.integers(levels, len(inputs))) % levels
    before = grid.gather(0, starts)
    after = grid.gather(0, (starts + levels // 2) % levels)
    fractions = torch.full_like(before, levels / (2 * (levels - 1)))
    for column, marginal in enumerate(inputs.marginals):
        if marginal.discrete and grid[0, column] < grid[-1, column]:  # Its levels are uneven, and may repeat.
            low, high = grid[[0, -1], column]
            stays = before[:, column] == after[:, column]
            before[stays, column] = low
            after[stays, column] = high
            fractions[:, column] = (after[:, column] - before[:, column]).abs() / (high - low)
    for name in inputs.categories:
        column = inputs.names.index(name)
        fractions[:, column] = 1
        codes = inputs[name].get_buffer("values").cpu()
        if len(codes) > 2:  # Categories have no order, so any one may step to any other.
            pairs = codes[stream.uniform(count, len(codes)).argsort(1)]
            before[:, column] = pairs[:, 0]
            after[:, column] = pairs[:, 1]
    return before, after, fractions


def _run_trajectories(
    adapter: ModelAdapter, inputs: Inputs, before: Tensor, after: Tensor, stream: Stream
) -> tuple[Tensor, Tensor | None]:
    """The changes `(count, d, ...)` of the outputs as each input steps up, and the std of any noise."""
    count, width = before.shape
    varying = (before != after).any(0).nonzero()[:, 0]
    if not len(varying):
        raise InputError("every input is a constant, so there is nothing to screen")
    ranks = torch.zeros(count, width, dtype=torch.long)
    ranks[:, varying] = stream.uniform(count, len(varying)).argsort(1)
    steps = torch.arange(len(varying) + 1)[:, None]

    def run(x: Tensor) -> Tensor:
        return adapter.complete(x, "Morris screening", ADVICE_ON_FAILURES)

    parts = []
    for rows in chunks(count, len(steps) * width, _CHUNK_VALUES):
        has_moved = ranks[rows, None] < steps
        x = torch.where(has_moved, after[rows, None], before[rows, None])
        parts.append(run(x.flatten(0, 1).to(inputs.device)).unflatten(0, x.shape[:2]))
    y = torch.cat(parts)

    def like_outputs(table: Tensor) -> Tensor:
        return table.to(y.device).reshape(count, width, *[1] * (y.ndim - 2)).expand(-1, -1, *y.shape[2:])

    signs = (after - before).sign()
    changes = y.diff(dim=1).gather(1, like_outputs(ranks)) * like_outputs(signs)
    again = nudged(before, inputs, towards=after).to(inputs.device)
    repeated = run(again[:_REPEATS])
    variance = y.flatten(0, 1).var(0)
    round_off = (_ROUND_OFF * adapter.simulator.precision * repeated).square().mean(0)
    if not (variance_of_repeats(y[:_REPEATS, 0], repeated) > _NEGLIGIBLE_NOISE * variance + round_off).any():
        return changes, None
    repeated = torch.cat([repeated, run(again[_REPEATS:])]) if count > _REPEATS else repeated
    noise_variance = variance_of_repeats(y[:, 0], repeated)
    warn_of_noise(noise_variance / variance)
    return changes, noise_variance.sqrt()
