"""Polynomial chaos: expansions in polynomials that are orthonormal under the inputs' own distributions."""

from torchuq.chaos.expansion import PolynomialChaos
from torchuq.chaos.orthogonal import Polynomials, gauss_rule, polynomials
from torchuq.chaos.projection import project

__all__ = ["project", "PolynomialChaos", "polynomials", "Polynomials", "gauss_rule"]
