"""Finds a softmax's temperature from the regret that it may cost, which means the same whatever the scores' scale."""

from torch import Tensor

SAMPLE_ROWS = 2000
BISECTION_STEPS = 16


def temperature_for_regret(values: Tensor, regret: float, rewards: Tensor | None = None) -> float:
    """At this temperature, a softmax of the values loses the share `regret` of the best choice's lead over the mean.

    `values` is [rows, choices], with minus infinity for what is not eligible. The loss is counted in `rewards`, of the
    same shape, or else in the values themselves.
    """
    stride = max(1, len(values) // SAMPLE_ROWS)
    values = values[::stride]
    rewards = values if rewards is None else rewards[::stride]
    best = values.argmax(dim=1, keepdim=True)
    eligible = values.isfinite()

    def gaps_to_best(table: Tensor) -> Tensor:
        return (table.gather(1, best) - table).where(eligible, 0)

    def mean_gap(table: Tensor) -> float:
        return float((gaps_to_best(table).sum(dim=1) / eligible.sum(dim=1)).mean())

    value_lead = mean_gap(values)
    if not value_lead > 1e-6:
        return 1.0
    reward_gaps = gaps_to_best(rewards)
    allowed_loss = regret * mean_gap(rewards)
    low, high = 1e-3 * value_lead, 10 * value_lead
    for _ in range(BISECTION_STEPS):
        middle = (low * high) ** 0.5
        loss = float(((values / middle).softmax(dim=1) * reward_gaps).sum(dim=1).mean())
        if loss < allowed_loss:
            low = middle
        else:
            high = middle
    return low
