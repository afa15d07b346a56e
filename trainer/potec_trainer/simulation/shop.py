"""A simulated shop that shows one product to each visitor and earns 1 for a click. Any size works: no array is
visitors by products."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from potec.records import Json

Indices = NDArray[np.int64]
Floats = NDArray[np.float64]

DEPARTMENTS = (
    *("audio", "baking", "books", "camping", "coffee", "cycling", "fishing", "games", "garden", "lighting"),
    *("music", "office", "pets", "phones", "running", "shoes", "skiing", "tools", "toys", "watches"),
)
_STYLES = ("classic", "compact", "deluxe", "eco", "modern", "rugged")
_COUNTRIES = ("BR", "DE", "FR", "IN", "JP", "US")
_DEVICES = ("desktop", "phone", "tablet")
_BRANDS = 40
_TASTES = 4  # hidden dimensions in which visitors and products agree or differ
_IN_DEPARTMENT = 0.4  # how often the logger picks within the department that the visitor is browsing
_CHUNK = 10_000


@dataclass(frozen=True)
class Visitors:
    """`contexts` is all that a policy may see. The rest decides the clicks."""

    contexts: list[Json]
    browsing: Indices
    taste: Floats
    thrift: Floats


class Shop:
    def __init__(self, size: int = 3000, seed: int = 0) -> None:
        """`size` is the number of products, and at least the number of departments."""
        rng = np.random.default_rng(seed)
        self.size = size
        self._department = np.arange(size) * len(DEPARTMENTS) // size
        self._style, self._brand = rng.integers(len(_STYLES), size=size), rng.integers(_BRANDS, size=size)
        self._dearness = rng.normal(size=size)
        self._quality = rng.normal(size=size)
        self._rating = np.clip(3.8 + 0.4 * self._quality + rng.normal(0, 0.3, size), 1, 5)
        self._appeal = (
            rng.normal(0, 0.6, (len(_STYLES), _TASTES))[self._style]
            + rng.normal(0, 0.3, (_BRANDS, _TASTES))[self._brand]
            + rng.normal(0, 0.15, (size, _TASTES))
        )
        self._country_taste = rng.normal(0, 0.5, (len(_COUNTRIES), _TASTES))
        self._age_taste = rng.normal(0, 0.4, _TASTES)
        sales = np.exp(0.3 * self._quality + rng.normal(size=size))
        self._sales = sales / sales.sum()
        self._department_sales = np.bincount(self._department, self._sales)
        self._sales_so_far = self._sales.cumsum()

    @staticmethod
    def name(product: int) -> str:
        return f"sku-{product}"

    @staticmethod
    def number(action: str) -> int:
        return int(action.removeprefix("sku-"))

    def catalogue(self) -> Iterator[Json]:
        """Action records."""
        for product in range(self.size):
            features = {
                "department": DEPARTMENTS[self._department[product]],
                "style": _STYLES[self._style[product]],
                "brand": f"brand-{self._brand[product]}",
                "price": round(float(30 * np.exp(0.7 * self._dearness[product])), 2),
                "rating": round(float(self._rating[product]), 1),
            }
            yield {"action": self.name(product), "features": features}

    def visitors(self, count: int, rng: np.random.Generator) -> Visitors:
        browsing, country, device = (
            rng.integers(len(kind), size=count) for kind in (DEPARTMENTS, _COUNTRIES, _DEVICES)
        )
        age, member = rng.integers(18, 76, size=count), rng.random(count) < 0.3
        contexts: list[Json] = [
            {"browsing": DEPARTMENTS[b], "country": _COUNTRIES[c], "device": _DEVICES[d], "age": a, "member": m}
            for b, c, d, a, m in zip(
                *(column.tolist() for column in (browsing, country, device, age, member)), strict=True
            )
        ]
        taste = self._country_taste[country] + np.outer((age - 46) / 17, self._age_taste)
        return Visitors(contexts, browsing, taste, thrift=np.where(member, -0.1, 0.35))

    def click_rate(self, visitors: Visitors, products: Indices) -> Floats:
        """The true expected reward of showing `products[i]` to visitor i."""
        logit = (
            -3.9
            + 1.3 * (self._department[products] == visitors.browsing)
            + 0.35 * self._quality[products]
            + 0.7 * (visitors.taste * self._appeal[products]).sum(axis=1)
            - visitors.thrift * self._dearness[products]
        )
        rate: Floats = 1 / (1 + np.exp(-logit))
        return rate

    def clicks(self, visitors: Visitors, products: Indices, rng: np.random.Generator) -> Indices:
        return (rng.random(len(products)) < self.click_rate(visitors, products)).astype(np.int64)

    def logger(self, visitors: Visitors, rng: np.random.Generator) -> tuple[Indices, Floats]:
        """The shop's own rule, which favours best-sellers: the product that each visitor sees, and its propensity."""
        count, share = len(visitors.browsing), self._department_sales[visitors.browsing]
        start = self._department_sales.cumsum()[visitors.browsing] - share
        point = rng.random(count)
        point = np.where(rng.random(count) < _IN_DEPARTMENT, start + point * share, point)
        products = np.minimum(self._sales_so_far.searchsorted(point), self.size - 1)
        favoured = self._department[products] == visitors.browsing
        return products, self._sales[products] * (1 - _IN_DEPARTMENT + _IN_DEPARTMENT * favoured / share)

    def logs(self, count: int, rng: np.random.Generator) -> Iterator[Json]:
        """Log records of the shop's own rule, made a chunk at a time."""
        for done in range(0, count, _CHUNK):
            visitors = self.visitors(min(_CHUNK, count - done), rng)
            products, propensities = self.logger(visitors, rng)
            columns = (products.tolist(), self.clicks(visitors, products, rng).tolist(), propensities.tolist())
            for context, product, reward, propensity in zip(visitors.contexts, *columns, strict=True):
                yield {"context": context, "action": self.name(product), "reward": reward, "propensity": propensity}
