"""Models learned from runs. Each loads on first use, so a kernel method never pays for importing Lightning."""

from typing import TYPE_CHECKING

from torchuq._core.lazy import lazy_exports

if TYPE_CHECKING:
    from torchuq.surrogates.interface import Prediction, Surrogate  # noqa: F401

__getattr__, __dir__, __all__ = lazy_exports(
    __name__,
    {
        ".interface": ["Surrogate", "Prediction"],
    },
)
