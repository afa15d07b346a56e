"""Decides whether retrieval joins the regression in h, in which style, and with what weight."""

from dataclasses import dataclass, replace

from torch import Tensor

from potec_trainer.data.dataset import Indices
from potec_trainer.learning.blend import Blend, calibrate, regression_share
from potec_trainer.learning.lesson import Lesson
from potec_trainer.learning.retrieval import Retrieval, fit_retrieval, styles
from potec_trainer.learning.scorer import Scorer, total


@dataclass(frozen=True)
class Opinion:
    retrieval: Retrieval
    blend: Blend
    share: float  # of the regression's weight that is kept for choosing

    def predicting(self, regression: Scorer) -> Scorer:
        return self._with(regression, self.blend.regression)

    def choosing(self, regression: Scorer) -> Scorer:
        return self._with(regression, self.share * self.blend.regression)

    def refitted(self, lesson: Lesson, rows: Indices) -> "Opinion":
        return replace(self, retrieval=fit_retrieval(lesson, rows, self.retrieval.style) or self.retrieval)

    def _with(self, regression: Scorer, weight: float) -> Scorer:
        return total(regression.times(weight), self.retrieval.scorer.times(self.blend.retrieval))


def second_opinion(
    lesson: Lesson, learn: Indices, check: Indices, offset: Tensor, regression: Scorer
) -> Opinion | None:
    """`regression` was fitted on `learn`, and `offset` is the rest of the check rows' level."""
    data = lesson.data
    tried = [found for style in styles(data) if (found := fit_retrieval(lesson, learn, style))]
    if not tried:
        return None
    retrieval = min(tried, key=lambda found: found.surprise(lesson, check)) if len(tried) > 1 else tried[0]
    levels = offset, regression.logged(data, check), retrieval.scorer.logged(data, check)
    blend = calibrate(lesson, check, *levels)
    return None if blend is None else Opinion(retrieval, blend, regression_share(lesson, check, *levels))
