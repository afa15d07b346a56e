"""A shop that shows one product to each visitor, and earns 1 for a click.

Clicks are rare, the features are of mixed types and have gaps, and the logging policy favours best-sellers. Only
`draw` builds a table of visitors by products, so a shop of a million products can still make logs and score choices.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from potec.records import Action, Json, Log
from potec_trainer.simulation.world import Batch, Floats, Indices, World, clicks, sigmoid, softmax

CATEGORIES = 60
BRANDS = 200
COUNTRIES = 12
DEVICES = ("phone", "tablet", "desktop")
TASTE_DIMENSION = 6  # of the hidden vectors in which a visitor and a product agree or differ
# The products' ids are not their indices, as in a real catalogue.
_FIRST_SKU = 1000
_SKU_STEP = 7


@dataclass(frozen=True)
class Visitors:
    """`contexts` is all that a policy may see. The rest decides the clicks."""

    contexts: list[Json]
    last_category: Indices  # [visitors]
    taste: Floats  # [visitors, TASTE_DIMENSION]
    preferred_log_price: Floats  # [visitors]


class Shop(World):
    def __init__(self, seed: int = 0, products: int = 5000) -> None:
        self.rng = rng = np.random.default_rng(seed)
        self.products = products
        # Each batch goes through the whole catalogue once for each category, so a large shop takes large batches.
        self.batch_size = max(self.batch_size, products // 10)

        self._category = rng.choice(CATEGORIES, products, p=rng.dirichlet(np.full(CATEGORIES, 3.0)))
        self._brand = rng.integers(BRANDS, size=products)
        self._log_price = rng.normal(3.5, 0.6, CATEGORIES)[self._category] + rng.normal(0, 0.5, products)
        self._style = (
            rng.normal(size=(CATEGORIES, TASTE_DIMENSION))[self._category]
            + 0.5 * rng.normal(size=(BRANDS, TASTE_DIMENSION))[self._brand]
            + 0.3 * rng.normal(size=(products, TASTE_DIMENSION))
        )
        self._quality = 0.3 * rng.normal(size=BRANDS)[self._brand] + 0.3 * rng.normal(size=products)
        self._popularity = 1.5 * self._quality + rng.normal(size=products)

        self._country_taste = rng.normal(size=(COUNTRIES, TASTE_DIMENSION))
        self._device_taste = rng.normal(size=(len(DEVICES), TASTE_DIMENSION))
        self._category_taste = rng.normal(size=(CATEGORIES, TASTE_DIMENSION))
        self._age_taste = rng.normal(size=TASTE_DIMENSION)
        self._hour_taste = rng.normal(size=TASTE_DIMENSION)

    @cached_property
    def catalogue(self) -> list[Action]:  # type: ignore[override]
        columns = zip(self._category.tolist(), self._brand.tolist(), np.exp(self._log_price).tolist(), strict=True)
        return [
            Action(
                _sku(product), {"category": f"category-{category}", "brand": f"brand-{brand}", "price": round(price, 2)}
            )
            for product, (category, brand, price) in enumerate(columns)
        ]

    def visitors(self, count: int) -> Visitors:
        rng = self.rng
        country = rng.integers(COUNTRIES, size=count)
        device = rng.integers(len(DEVICES), size=count)
        last_category = rng.integers(CATEGORIES, size=count)
        age = rng.integers(18, 80, count)
        hour = rng.integers(24, size=count)
        spend = rng.lognormal(4, 1, count)
        is_member, gave_age = (rng.random((count, 2)) < (0.3, 0.85)).T
        contexts = [
            {
                "country": f"country-{country[row]}",
                "device": DEVICES[device[row]],
                "last_category": f"category-{last_category[row]}",
                "hour": int(hour[row]),
                "spend": round(float(spend[row]), 2),
                "member": bool(is_member[row]),
            }
            | ({"age": int(age[row])} if gave_age[row] else {})
            for row in range(count)
        ]
        taste = (
            self._country_taste[country]
            + 0.6 * self._device_taste[device]
            + 0.7 * self._category_taste[last_category]
            + np.outer(np.tanh((age - 40) / 12), self._age_taste)
            + 0.6 * np.outer(np.sin(hour * np.pi / 12), self._hour_taste)
        )
        return Visitors(contexts, last_category, taste, preferred_log_price=1.5 + 0.5 * np.log(spend))

    def indices_of(self, actions: Iterable[str]) -> Indices:
        return np.array([(int(action.removeprefix("sku-")) - _FIRST_SKU) // _SKU_STEP for action in actions])

    def click_rates(self, visitors: Visitors, products: Indices) -> Floats:
        """[visitors]: the true expected reward of showing each visitor one product."""
        return self._click_rate_table(visitors, products[:, None])[:, 0]

    def logging_value(self, visitors: Visitors) -> float:
        """The mean click rate of what the logging policy draws for these visitors."""
        products, _ = self._draw_logged_products(visitors)
        return float(self.click_rates(visitors, products).mean())

    def draw(self, count: int) -> Batch:
        visitors = self.visitors(count)
        click_rates = self._click_rate_table(visitors, np.arange(self.products)[None])
        return Batch(visitors.contexts, click_rates, self._logging_policy(visitors.last_category))

    def draw_rewards(self, means: Floats, actions: Indices) -> Floats:
        return clicks(means, self.rng)

    def _log_batch(self, count: int) -> Iterator[Log]:
        """The logs that `World` would make from `draw`, without its tables."""
        visitors = self.visitors(count)
        products, propensities = self._draw_logged_products(visitors)
        rewards = clicks(self.click_rates(visitors, products), self.rng)
        return map(Log, visitors.contexts, map(_sku, products.tolist()), rewards.tolist(), propensities.tolist())

    def _click_rate_table(self, visitors: Visitors, products: Indices) -> Floats:
        """[visitors, n], for `products` [visitors, n], or [1, n] where all visitors share them."""
        affinity = (self._style[products] @ visitors.taste[:, :, None])[:, :, 0]
        in_last_category = self._category[products] == visitors.last_category[:, None]
        price_gap = np.abs(self._log_price[products] - visitors.preferred_log_price[:, None])
        return 0.4 * sigmoid(-2.7 + 0.2 * affinity + self._quality[products] + 0.8 * in_last_category - 0.7 * price_gap)

    def _logging_policy(self, last_categories: Indices) -> Floats:
        """[visitors, products]. It favours popular products and the visitor's last category, and explores a tenth."""
        in_last_category = last_categories[:, None] == self._category
        return 0.9 * softmax(self._popularity + 1.5 * in_last_category) + 0.1 / self.products

    def _draw_logged_products(self, visitors: Visitors) -> tuple[Indices, Floats]:
        """[visitors] twice: products and their propensities. Visitors with one last category share one policy."""
        quantiles = self.rng.random(len(visitors.contexts))
        products = np.zeros(len(quantiles), np.int64)
        propensities = np.zeros(len(quantiles))
        for category in np.unique(visitors.last_category):
            rows = visitors.last_category == category
            [policy] = self._logging_policy(np.array([category]))
            products[rows] = policy.cumsum().searchsorted(quantiles[rows]).clip(max=self.products - 1)
            propensities[rows] = policy[products[rows]]
        return products, propensities


def _sku(product: int) -> str:
    return f"sku-{_FIRST_SKU + _SKU_STEP * product:06d}"
