"""A Bayesian ridge regression for each cluster, with the penalties that maximise the evidence (MacKay, 1992)."""

import torch
from torch import Tensor


class SufficientStatistics:
    """All that the regressions need to know of the rows."""

    def __init__(self, clusters: int, columns: int) -> None:
        self.xx = torch.zeros(clusters, columns, columns, dtype=torch.float64)
        self.xy = torch.zeros(clusters, columns, dtype=torch.float64)
        self.yy = 0.0
        self.rows = 0

    def add(self, x: Tensor, y: Tensor, weight: Tensor, cluster: Tensor) -> None:
        """`x` is [rows, columns], and the others are [rows]."""
        order = cluster.argsort(stable=True)
        root_weight = weight[order].sqrt()
        present, sizes = cluster[order].unique_consecutive(return_counts=True)
        xs = (x[order] * root_weight[:, None]).split(sizes.tolist())
        ys = (y[order] * root_weight).split(sizes.tolist())
        for index, cluster_x, cluster_y in zip(present.tolist(), xs, ys, strict=True):
            self.xx[index] += cluster_x.T @ cluster_x
            self.xy[index] += cluster_y @ cluster_x
        self.yy += float(weight @ y**2)
        self.rows += len(y)


class BayesianRidge:
    """The clusters share the noise variance, and a prior variance for each group of columns."""

    def __init__(self, groups: Tensor, prior_variance: float) -> None:
        """`groups` [columns] has each column's group. `prior_variance` is what each group explains, before tuning."""
        self.groups = groups
        self.prior_variances = prior_variance / torch.bincount(groups).double()
        self.noise_variance = 1.0

    def solve(self, statistics: SufficientStatistics) -> Tensor:
        """[clusters, columns]: the posterior mean."""
        return torch.cholesky_solve(statistics.xy[:, :, None], self._cholesky(statistics))[:, :, 0].float()

    def tune(self, statistics: SufficientStatistics, rounds: int) -> None:
        """MacKay's fixed-point updates of the variances."""
        for _ in range(rounds):
            inverse = torch.cholesky_inverse(self._cholesky(statistics))
            mean = (inverse @ statistics.xy[:, :, None])[:, :, 0]
            penalty = self._penalty()
            # For each column, the effective number of coefficients that the data determine.
            effective = (1 - inverse.diagonal(dim1=1, dim2=2) * penalty).clamp(min=0).sum(dim=0)
            group_squares = torch.bincount(self.groups, (mean**2).sum(dim=0))
            group_effective = torch.bincount(self.groups, effective)
            self.prior_variances = (group_squares / (group_effective + 0.5)).clamp(1e-9, 10)
            squared_error = statistics.yy - float((mean * statistics.xy).sum() + (mean**2 * penalty).sum())
            degrees_of_freedom = max(statistics.rows - float(effective.sum()), 1)
            self.noise_variance = max(squared_error / degrees_of_freedom, 1e-3)

    def _penalty(self) -> Tensor:
        penalty: Tensor = self.noise_variance / self.prior_variances[self.groups]
        return penalty

    def _cholesky(self, statistics: SufficientStatistics) -> Tensor:
        # The products were taken in single precision, and this jitter outweighs their rounding.
        jitter = 1e-4 * statistics.xx.diagonal(dim1=1, dim2=2)
        factor: Tensor = torch.linalg.cholesky(statistics.xx + torch.diag_embed(self._penalty() + jitter))
        return factor
