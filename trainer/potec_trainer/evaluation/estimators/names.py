"""Each estimator by its name in the output."""

from collections.abc import Callable

from potec_trainer.evaluation.estimators.direct_method import direct_method
from potec_trainer.evaluation.estimators.doubly_robust import doubly_robust
from potec_trainer.evaluation.estimators.ips import ips
from potec_trainer.evaluation.estimators.mips import mips
from potec_trainer.evaluation.estimators.observations import Observations
from potec_trainer.evaluation.estimators.offcem import offcem
from potec_trainer.evaluation.estimators.snips import snips
from potec_trainer.evaluation.estimators.sums import Sums

ESTIMATORS: dict[str, Callable[[Observations], Sums]] = {
    "direct_method": direct_method,
    "ips": ips,
    "snips": snips,
    "doubly_robust": doubly_robust,
    "mips": mips,
    "offcem": offcem,
}
