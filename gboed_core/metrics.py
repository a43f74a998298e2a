"""RMSE, MMD and NLL of the predictive distribution against the truth (the paper's Appendix F).

Each is computed at every test design and then averaged. `predicted` and `actual` are draws of y
from the predictive and from the true, outlier-free distribution, of shape (D, n).
"""

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Bernoulli, Categorical, Distribution, Laplace

from gboed_core.numerics import BLOCK, exp, is_normal, log_likelihood, log_mean_exp
from gboed_core.randomness import Random

_HERMITE = np.polynomial.hermite_e.hermegauss(16)
_LAGUERRE = np.polynomial.laguerre.laggauss(16)


def rmse(predicted: Tensor, actual: Tensor) -> float:
    """The root mean square difference between paired draws."""
    return (predicted - actual).square().mean(-1).sqrt().mean().item()


def mmd(predicted: Tensor, actual: Tensor, discrete: bool = False) -> float:
    """The unbiased squared MMD, with kernel exp(−distance² / H) and H the median squared distance.

    Both need only the number of pairs at each distance. So the draws are binned, and the pairs
    counted by autocorrelation: n + bins · log(bins) work in place of n². Most pairs of
    `discrete` draws may be ties, so for those H is at least 1.
    """
    if discrete:
        low, high = torch.cat([predicted, actual], -1).aminmax(dim=-1)
        if (span := int((high - low).max())) < 1024:
            return _binned_mmd(predicted, actual, span + 1, whole=True).mean().item()
    return _binned_mmd(predicted, actual, bins=256).mean().item()


def nll(outcome: Distribution, truth: Distribution, rng: Random | None = None) -> float:
    """−E log (1/M) Σ_j p(y | θ_j, ξ) over the true y.

    `outcome` has batch shape (D, M), and `truth` (D, 1). `rng` serves a truth that must be sampled.
    """
    nodes, weights = _expectation(truth, rng or Random("expectation"))
    blocks = nodes.split(max(1, BLOCK // outcome.batch_shape.numel()))
    logs = torch.cat([log_mean_exp(log_likelihood(outcome, y))[0] for y in blocks]).detach()
    if isinstance(weights, Tensor):
        return -float((weights * logs).where(weights > 0, 0).sum(0).mean())
    return -float(np.average(logs.reshape(len(nodes), -1).mean(1).numpy(), weights=weights))


def _expectation(truth: Distribution, rng: Random) -> tuple[Tensor, np.ndarray | Tensor | None]:
    """Values of y (K, D, 1, ...) and weights for an average: by quadrature, a sum, or 256 draws."""
    if is_normal(truth) or type(truth) is Laplace:
        nodes, weights = _HERMITE
        if isinstance(truth, Laplace):
            nodes, weights = np.append(_LAGUERRE[0], -_LAGUERRE[0]), np.tile(_LAGUERRE[1], 2)
        steps = truth.loc.new_tensor(nodes).reshape(-1, *[1] * len(truth.batch_shape))
        return truth.loc + steps * truth.scale, weights
    if isinstance(truth, Bernoulli | Categorical):
        values = truth.enumerate_support()
        return values, truth.log_prob(values).exp().squeeze(-1)
    with rng.seeding_torch():
        return truth.sample((256,)), None


def coverage(predicted: Tensor, actual: Tensor, level: float = 0.9) -> float:
    """The share of true draws inside the central predictive interval."""
    tails = [(1 - level) / 2, (1 + level) / 2]
    low, high = torch.from_numpy(np.quantile(predicted.numpy(), tails, axis=-1, keepdims=True))
    return ((low <= actual) & (actual <= high)).double().mean().item()


def _binned_mmd(predicted: Tensor, actual: Tensor, bins: int, whole: bool = False) -> Tensor:
    """The MMD at each design. With `whole`, each whole number has its own bin."""
    n, m = predicted.shape[-1], actual.shape[-1]
    low = torch.minimum(predicted.amin(-1), actual.amin(-1))[:, None]
    high = torch.maximum(predicted.amax(-1), actual.amax(-1))[:, None]

    def histogram(draws: Tensor) -> Tensor:
        index = ((draws - low) * (1 if whole else (bins - 0.5) / (high - low))).int().long()
        return draws.new_zeros(len(draws), bins).scatter_add_(1, index, torch.ones_like(draws))

    # The number of ordered pairs of different draws that lie 0, 1, 2, … bins apart.
    counts = torch.stack([histogram(predicted), histogram(actual)]).double()
    x, y = torch.fft.rfft(counts, 2 * bins)
    at_lag = 2 * torch.fft.irfft(torch.stack([z * z.conj() for z in (x, y, x + y)]))[..., :bins]
    at_lag[..., 0] = at_lag[..., 0] / 2 - counts.new_tensor([[n], [m], [n + m]])
    first, second, pooled = at_lag
    half, running = (n + m) * (n + m - 1) / 2, pooled.cumsum(-1)
    lag = (running < half).sum(-1, keepdim=True)
    median = lag + 0.5 - (running.gather(1, lag) - half) / pooled.gather(1, lag)
    median = lag.clamp_min(1).double() if whole else median
    kernel = exp(-(torch.arange(bins) / median.clamp_min(0.25)).square())
    within = first / (n * (n - 1)) + second / (m * (m - 1))
    result = (kernel * (within - (pooled - first - second) / (n * m))).sum(-1)
    # A long tail can stretch the bins until the kernel spans only a few. Those designs get more.
    coarse = (median.squeeze(1) < 10).nonzero().squeeze(1)
    if len(coarse) and not whole and bins < 2**16:
        for rows in coarse.split(max(1, 2**16 // bins)):
            result[rows] = _binned_mmd(predicted[rows], actual[rows], 4 * bins)
    return result
