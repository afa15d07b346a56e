"""Each estimator by its name in the output."""

from collections.abc import Callable

from potec.findings import Interval
from potec_trainer.evaluation.estimators.direct_method import direct_method
from potec_trainer.evaluation.estimators.doubly_robust import doubly_robust
from potec_trainer.evaluation.estimators.ips import ips
from potec_trainer.evaluation.estimators.mips import mips
from potec_trainer.evaluation.estimators.observations import Observations
from potec_trainer.evaluation.estimators.offcem import offcem
from potec_trainer.evaluation.estimators.snips import snips

ESTIMATORS: dict[str, Callable[[Observations], Interval | None]] = {
    "direct_method": direct_method,
    "ips": ips,
    "snips": snips,
    "doubly_robust": doubly_robust,
    "mips": mips,
    "offcem": offcem,
}
