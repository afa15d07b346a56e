"""Tables of coefficients that each have a mean and a variance, under priors learned from the data."""

import math

import torch
from torch import Tensor, nn

START = 0.3  # the posterior's deviation at first, as a share of the prior's
SCATTER = 0.3  # of the means at first, in the same units
HYPER = 0.5  # the precision of the belief about the logarithm of a prior's deviation


class Posterior(nn.Module):
    """Independent normal coefficients [rows, columns]. Those of one group of rows and one column share a prior.

    They are kept in units of the prior's deviation, so that a step of the optimiser is small beside any of them, and a
    group that explains nothing shrinks quickly.
    """

    def __init__(self, groups: Tensor, columns: int, guess: Tensor, floor: Tensor | float = 0.0) -> None:
        """`guess` [group] is the prior's deviation, before the data have a say. `floor` [column] is its least."""
        super().__init__()
        self.groups, self.guess, self.floor = groups, guess[:, None], floor
        self.log_scale = nn.Parameter(torch.zeros(len(guess), columns))
        self.standard = nn.Parameter(SCATTER * torch.randn(len(groups), columns))
        self.log_deviation = nn.Parameter(torch.full((len(groups), columns), math.log(START)))

    @property
    def mean(self) -> Tensor:
        return self.standard * self.prior()

    def moments(self) -> tuple[Tensor, Tensor, Tensor]:
        """The means, the variances, and the divergence from the prior up to a constant."""
        scale, variance = self.prior(), (2 * self.log_deviation).exp()
        divergence = ((self.standard * self.standard + variance) / 2 - self.log_deviation).sum()
        return self.standard * scale, variance * (scale * scale), divergence + HYPER * (self.log_scale**2).sum() / 2

    @torch.no_grad()
    def widen(self, columns: slice, times: float) -> None:
        self.log_scale[:, columns] += math.log(times)

    def prior(self) -> Tensor:
        """The prior's deviations: for each row, or one row for all where there is one group."""
        scale = self.floor + self.guess * self.log_scale.exp()
        return scale if len(scale) == 1 else scale.index_select(0, self.groups)
