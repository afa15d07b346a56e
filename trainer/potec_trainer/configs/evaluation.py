"""The settings of the estimate that `potec train` and `potec evaluate` state.

They are rules of thumb, set on the problems under "Measured" in docs/evaluation.md. The coverage that they give is
measured, not proved.
"""

from dataclasses import dataclass


@dataclass(frozen=True)
class StatedEstimateConfig:
    # No weight is so large that one row carries more than this share of the estimate.
    max_row_share: float = 0.05
    # A clipping threshold is passed over if a higher one gives an estimate so many standard errors away.
    max_disagreement: float = 3.0
    # The sampling error counts so many more surprising rewards than were seen, so that it is never 0.
    pseudo_rewards: int = 2

    # The bias that is allowed for where choices are evaluated by their cluster: this share of the advantage that h
    # claims inside clusters, and at least this share of the rewards' standard deviation, since an h that claims nothing
    # may be wrong too.
    h_bias_share: float = 0.3
    min_h_bias: float = 0.1
    # Where the logging policy nearly always makes the policy's choice, it may know better in the other contexts. There
    # the choice is taken to lose this share of its advantage over a random action.
    confounding_share: float = 0.5

    # The normal prior of h's calibration slope, and the most that the slope is taken to be.
    slope_prior_mean: float = 0.5
    slope_prior_std: float = 0.35
    max_slope: float = 1.5
    # Inverse-propensity weights are clipped at this quantile.
    max_weight_quantile: float = 0.98

    # Fitting again on all rows may lose or add these shares of the gain over the logging policy.
    refit_loss: float = 0.07
    refit_gain: float = 0.14
    refit_noise: float = 0.25  # Either way, it may also change the value by this share of the sampling margin.


STATED_ESTIMATE = StatedEstimateConfig()


@dataclass(frozen=True)
class RecencyConfig:
    """When older rows count for less in an estimate."""

    min_span_seconds: float = 86_400  # Times within a day may be no more than those of an import.
    half_life_shares: tuple[float, ...] = (1 / 8, 1 / 16, 1 / 32)  # of the time that the rows span
    first_errors: float = 2.75  # The mean of all rows is given up if a recent one differs by so many standard errors.
    later_errors: float = 2.0
    # A weighted mean still lags behind a trend. So this share of its distance from the plain mean may be bias.
    lag_share: float = 0.5
    min_warned_change: float = 0.1  # of the estimate


RECENCY = RecencyConfig()
