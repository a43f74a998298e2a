"""A check for a few observations that decide the fit.

An observation far from the other designs pulls the curve to itself, so it never looks like an
outlier, and several together hide each other (Rousseeuw and Leroy, 1987). So the observations of
highest leverage are deleted in turn, from a linear approximation of the model about the posterior.
They are chosen by their designs, and not by their residuals, so chance seldom gives a large shift.
"""

import math
from collections.abc import Iterator

import numpy as np
import torch

from gboed_core.experiment.posterior_shape import changes
from gboed_core.experiment.residuals import Residuals, listed
from gboed_core.models import Model

MOST = 0.2
"""The largest share of the observations that counts as a few."""


@torch.no_grad()
def of(model: Model, residuals: Residuals) -> str:
    """What to say if deleting a few rows would move a parameter far, and by more than chance."""
    theta, prior = residuals.theta, model.prior.points(256).double()
    centre, spread = theta.mean(0), theta.std(0)
    if len(residuals.rows) < 2 * len(centre) + 2 or not (spread > 0).all():
        return ""
    if (linear := _linearised(residuals, (theta - centre) / spread)) is None:
        return ""
    # The prior enters as one more observation of each coordinate. The unit is the posterior's sd.
    jacobian = np.concatenate([linear[0], np.diag(spread / prior.std(0))])
    z = np.concatenate([linear[1], (prior.mean(0) - centre) / prior.std(0)])
    significance, gone, shift = max(_deletions(jacobian, z), key=lambda each: each[0])
    if significance < 3.4:
        return ""
    moved = changes(model, theta, theta + spread * torch.from_numpy(shift))
    effects = "; ".join(f"{k} would be about {new:.3g} and not {old:.3g}" for k, old, new in moved)
    return (
        f"A few observations decide the fit. Without row{'s' * (len(gone) > 1)} "
        f"{listed(residuals.rows[gone])}, {effects}. The others cannot show whether these are "
        "outliers, or whether the curve holds at their designs: check them, and compare the fit "
        "after remove()."
    )


def _deletions(
    jacobian: np.ndarray, z: np.ndarray
) -> Iterator[tuple[float, list[int], np.ndarray]]:
    """For ever more rows: the significance of their deletion, the rows, and the shift in θ.

    The significance is the largest shift in standard errors, of those above 2.5 posterior sds.
    """
    t, gone = len(z) - jacobian.shape[1], list[int]()
    covariance = full = np.linalg.pinv(jacobian.T @ jacobian)
    z = z - jacobian @ full @ jacobian.T @ z
    while len(gone) + (size := 1 + len(gone) // 8) <= max(1, MOST * t):
        leverage = ((jacobian[:t] @ covariance) * jacobian[:t]).sum(1)
        leverage[gone] = -1
        gone = gone + np.argsort(-leverage, kind="stable")[:size].tolist()
        rest = np.delete(jacobian, gone, 0)
        covariance = np.linalg.pinv(rest.T @ rest)
        shift = -covariance @ jacobian[gone].T @ z[gone]
        # If the model is right, the shift's variance is the rise in the posterior's.
        error = np.sqrt(np.maximum(np.diag(covariance - full), 1e-12))
        yield float((abs(shift) / error * (abs(shift) > 2.5)).max()), gone, shift


def _linearised(residuals: Residuals, theta: torch.Tensor) -> tuple[np.ndarray, np.ndarray] | None:
    """The weighted Jacobian of the mean in θ (t, p) and the residuals (t,), both in noise sds.

    The Jacobian is that of a regression over the draws. It is None if that explains too little.
    """
    scale = residuals.weights.clamp_min(0).sqrt() / residuals.sd.median(1).values
    moves = ((residuals.mean - residuals.mean.mean(1, keepdim=True)) * scale[:, None]).T.numpy()
    jacobian = np.linalg.lstsq(theta.numpy(), moves, rcond=None)[0]
    if np.square(moves - theta.numpy() @ jacobian).sum() > 0.3 * np.square(moves).sum():
        return None
    z = ((residuals.z * residuals.sd).mean(1) * scale).numpy()
    excess = max(1.0, math.sqrt(np.square(z).mean()))  # if the noise is larger than stated
    return jacobian.T / excess, z / excess
