"""Classical laminate theory, with Yamada and Sun's failure criterion."""

from collections.abc import Sequence
from typing import Literal

import torch
from torch import Tensor, nn

from torchuq._core.arrays import ArrayLike, as_points, as_vector, as_weights
from torchuq._core.errors import InputError, check_choice
from torchuq.distributions import Inputs, LogNormal
from torchuq.problems.catalogue import Problem

PROPERTIES = ("E1", "E2", "G12", "nu12", "f1", "f12")
_FAILED_STIFFNESS = 1e-9  # Not 0, so that what is left of the laminate can always be solved.


class Laminate(nn.Module):
    """The mean stress at which a laminate fails under proportional in-plane loading.

    The inputs are the ply's moduli E1, E2 and G12, its Poisson's ratio nu12, and its strengths f1 along the
    fibres and f12 in shear. The result has the units of the strengths; the moduli need only share a unit. A ply
    fails when (σ1 / f1)² + (τ12 / f12)² = 1 at either face. An unsymmetric lay-up is free to bend.

    Args:
        angles: each ply's angle in degrees, from one face to the other.
        thicknesses: their relative thicknesses, equal by default.
        load: the mean stresses (σx, σy, τxy) for a result of 1.
        failure: "first" ply, or "last": the highest load reached as failed plies lose all their stiffness.
    """

    rotations: Tensor
    faces: Tensor
    load: Tensor

    def __init__(
        self,
        angles: ArrayLike,
        thicknesses: ArrayLike | None = None,
        load: ArrayLike = (1, 0, 0),
        failure: Literal["first", "last"] = "last",
    ) -> None:
        super().__init__()
        check_choice("failure", failure, ("first", "last"))
        theta, stresses = as_vector(angles, "angles").deg2rad(), as_vector(load, "load")
        shares = as_weights(thicknesses, len(theta), name="thicknesses")
        if len(stresses) != 3 or not stresses.any() or not shares.all():
            raise InputError("load must be three stresses, not all zero, and every ply needs some thickness")
        c, s = theta.cos(), theta.sin()
        rows = [c * c, s * s, c * s, s * s, c * c, -c * s, -2 * c * s, 2 * c * s, c * c - s * s]
        self.failure, self.input_names = failure, list(PROPERTIES)
        self.register_buffer("rotations", torch.stack(rows, 1).reshape(-1, 3, 3))
        self.register_buffer("faces", torch.stack([shares.cumsum(0) - shares, shares.cumsum(0)], 1) - 0.5)
        self.register_buffer("load", torch.cat([stresses, torch.zeros_like(stresses)]))

    def forward(self, x: ArrayLike) -> Tensor:
        """The strength at each row of ply properties; NaN where those are not physical."""
        given = as_points(x, "x", columns=PROPERTIES)
        physical = (given[:, [0, 1, 2, 4, 5]] > 0).all(1) & (given[:, 3] ** 2 * given[:, 1] < given[:, 0])
        e1, e2, g12, nu12, f1, f12 = torch.where(physical[:, None], given, 0.5).T
        rotations, faces, load = (tensor.to(given.device) for tensor in (self.rotations, self.faces, self.load))
        q11, zero = e1 / (1 - nu12**2 * e2 / e1), torch.zeros_like(e1)
        q22 = q11 * e2 / e1
        q = torch.stack([q11, nu12 * q22, zero, nu12 * q22, q22, zero, zero, zero, g12], 1).reshape(-1, 3, 3)
        turned = torch.einsum("kai,nab,kbj->nkij", rotations, q, rotations)
        moments = torch.stack([(faces**power).diff()[:, 0] / power for power in (1, 2, 3)])
        intact, strength = torch.ones_like(turned[:, :, 0, 0], dtype=torch.bool), zero
        for _ in range(1 if self.failure == "first" else len(faces)):
            share = intact.double().clamp(min=_FAILED_STIFFNESS)
            a, b, d = torch.einsum("pk,nkij->pnij", moments, turned * share[..., None, None])
            stiffness = torch.cat([torch.cat([a, b], 2), torch.cat([b, d], 2)], 1)
            deformation = torch.linalg.solve(stiffness, load.expand(len(q), 6)[..., None])[:, None, None, :, 0]
            strains = deformation[..., :3] + faces[..., None] * deformation[..., 3:]
            stress = torch.einsum("nab,kbi,nkfi->nkfa", q, rotations, strains)
            usage = ((stress[..., 0] / f1[:, None, None]) ** 2 + (stress[..., 2] / f12[:, None, None]) ** 2).amax(2)
            worst = (usage * intact).amax(1).clamp(min=1e-200)
            # The criterion ignores stress across the fibres, so plies that carry only that would never fail.
            loaded = worst * f1**2 > 1e-8 * load.square().sum()
            strength = torch.where(loaded, torch.maximum(strength, worst.rsqrt()), strength)
            intact = intact & (usage < worst[:, None] * (1 - 1e-6)) & loaded[:, None]
            if not intact.any():
                break
        return torch.where(physical & (strength > 0), strength, torch.nan)


def laminate(
    angles: Sequence[float] = (0, 45, -45, 0, 0, -45, 45, 0),
    thicknesses: Sequence[float] | None = None,
    load: tuple[float, float, float] = (1, 0, 0),
    failure: Literal["first", "last"] = "last",
) -> Problem:
    """A `Laminate`, with made-up ply properties like those of glass and polyester, in GPa and MPa."""
    means = (32, 7.4, 3.3, 0.3, 850, 45)
    inputs = Inputs({name: LogNormal(mean=mean, std=0.08 * mean) for name, mean in zip(PROPERTIES, means, strict=True)})
    return Problem(Laminate(angles, thicknesses, load, failure), inputs, {"source": "synthetic ply properties"})


PROBLEMS = {"laminate": laminate}
