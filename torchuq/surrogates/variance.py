"""Propagation through a surrogate, with its own uncertainty kept apart from that of the inputs."""

import math
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchuq._core.arrays import ArrayLike, Model, as_count, chunks, to_numpy
from torchuq._core.autograd import outside_inference_mode
from torchuq._core.errors import InputError, warn_inaccurate
from torchuq._core.figures import BLUE, ORANGE, new_figure
from torchuq._core.limits import ARRAY_VALUES, check_limit
from torchuq._core.names import Output, match_columns
from torchuq._core.progress import progress
from torchuq._core.result import Result
from torchuq.chaos import PolynomialChaos
from torchuq.distributions import Inputs
from torchuq.distributions.designs import Design, DesignSequence
from torchuq.distributions.inputs import check_inputs
from torchuq.simulation.prediction import Prediction
from torchuq.surrogates.predictor import Predictor, chosen_outputs

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DEFAULT_SAMPLES = 10_000
# The points predicted at a time. It bounds the memory that a network's images take.
_BATCH_POINTS = 4096
# The most points that a plotted curve passes through.
_MOST_PLOTTED = 5000


class VarianceSplit(Result):
    """An output's spread, in two parts. With several outputs, each statistic is a tensor with one value each.

    Attributes:
        mean: the mean of the predictions.
        std: the root of the sum of the two variances.
        aleatory_variance: the variance of the predictions, which comes from the inputs.
        epistemic_variance: the mean of the predictive variances, which more runs could reduce. It includes any noise.
        mean_error: the standard error of `mean` under random sampling. The surrogate's own error is not in it.
        samples: how many points were predicted.
        predicted: the predictions.
    """

    mean: float | Tensor
    std: float | Tensor
    aleatory_variance: float | Tensor
    epistemic_variance: float | Tensor
    mean_error: float | Tensor
    samples: int
    predicted: Prediction

    def summary(self) -> dict[str, Any]:
        """Describe the result for a report.

        Returns:
            The statistics as plain JSON values, without the predictions.
        """
        return {key: value for key, value in super().summary().items() if key != "predicted"}

    def _headline(self) -> dict[str, Any]:
        labels = {"Mean error": "Sampling error of the mean"}
        return {labels.get(label, label): value for label, value in super()._headline().items()}

    def plot(self) -> "Figure":
        """Draw both sources of spread.

        Returns:
            For the first output, a figure of the CDF of the predictions and that of their standard deviations.
        """
        figure, panels = new_figure(2)
        stride = math.ceil(self.samples / _MOST_PLOTTED)
        curves = (
            (self.predicted.mean, BLUE, "Prediction (aleatory)"),
            (self.predicted.std, ORANGE, "Its std (epistemic)"),
        )
        for panel, (values, colour, label) in zip(panels, curves, strict=True):
            first_output = values.reshape(self.samples, -1)[::stride, 0]
            panel.ecdf(to_numpy(first_output), color=colour)
            panel.set(xlabel=label, ylabel="Cumulative probability")
        return figure


@outside_inference_mode
@torch.no_grad()
def split_variance(
    surrogate: Model,
    inputs: Inputs | None = None,
    samples: int = _DEFAULT_SAMPLES,
    *,
    x: ArrayLike | None = None,
    images: ArrayLike | None = None,
    coarse: ArrayLike | None = None,
    design: Design = "random",
    seed: int | None = 0,
    output: Output = None,
) -> VarianceSplit:
    """The mean of a surrogate's output, and its variance split into the inputs' part and the surrogate's own.

    These are equations 4.30 and 4.35 of Yin, 2022, *Efficient Uncertainty Quantification with High Dimensionality*.

    Args:
        surrogate: anything fitted that has `predict`.
        inputs: the distribution to sample, unless the sample is given.
        samples: how many points to draw from it.
        x: a given sample of the numbers, `(n, d)`.
        images: a given sample of the images, for a `CNNGP`.
        coarse: the coarse outputs at `x`, for a `KBaNN`.
        design: how to draw.
        seed: of the draw.
        output: the outputs to analyse: a name, a position, a list of those, or None for all.

    Returns:
        The mean, the two variances, and the predictions that they come from.
    """
    predictor = Predictor(surrogate)
    if x is None and images is None and coarse is None:
        predicted = _predict_sample(predictor, inputs, samples, design, seed, output)
    else:
        if samples != _DEFAULT_SAMPLES or design != "random" or seed not in (0, None):
            warn_inaccurate("the sample is given, so none is drawn: samples, design and seed have no effect")
        predicted = predictor.predict(x, coarse=coarse, images=images)
        predicted, _ = chosen_outputs(predicted, output, predictor.output_names)

    count = as_count(len(predicted.mean), "the number of points", at_least=2)
    aleatory = predicted.mean.var(0)
    epistemic = predicted.std.square().sum(0) / (count - 1)
    return VarianceSplit(
        mean=_number_if_single(predicted.mean.mean(0)),
        std=_number_if_single((aleatory + epistemic).sqrt()),
        aleatory_variance=_number_if_single(aleatory),
        epistemic_variance=_number_if_single(epistemic),
        mean_error=_number_if_single((aleatory / count).sqrt()),
        samples=count,
        predicted=predicted,
    )


def _number_if_single(values: Tensor) -> float | Tensor:
    return values.item() if values.numel() == 1 else values


def _predict_sample(
    predictor: Predictor, inputs: Any, samples: int, design: Design, seed: int | None, output: Output
) -> Prediction:
    """The chosen outputs at a new sample of the inputs."""
    count = as_count(samples, "samples", at_least=2)
    inputs = check_inputs(inputs)
    check_limit("samples", count, ARRAY_VALUES, "every prediction is kept, so use fewer")
    order = _input_order(predictor, inputs)
    sequence = DesignSequence(count, len(inputs), design, seed, inputs.device)
    batches = []
    with progress("Sampling", count) as advance:
        for rows in chunks(count, 1, _BATCH_POINTS):
            points = inputs.from_normal(sequence.draw(rows.stop - rows.start))
            batch, _ = chosen_outputs(predictor.predict(points[:, order]), output, predictor.output_names)
            batches.append(batch)
            advance(len(points))
    return Prediction(
        mean=torch.cat([batch.mean for batch in batches]), std=torch.cat([batch.std for batch in batches])
    )


def _input_order(predictor: Predictor, inputs: Inputs) -> list[int]:
    """For each of the model's inputs, its column in a sample. Only a chaos takes other names, with a warning."""
    names = list(predictor.input_names or inputs.names)
    accepts_other_names = isinstance(predictor.model, PolynomialChaos) and len(names) == len(inputs)
    if sorted(names) != sorted(inputs.names) and not accepts_other_names:
        raise InputError(f"the surrogate's inputs are {names}, got {inputs.names}")
    return match_columns(inputs.names, names, "the inputs")
