"""Turns public data, as its publisher gives it, into the arena's file in ARENA_DATA. See "Data" in docs/quality.md."""

import argparse
import inspect
import json
import lzma
from collections.abc import Callable
from pathlib import Path

import pandas as pd

from benchmarks.arena.data import DATA
from potec.records import Json

MIN_RATING = 3
LETTER_MEASUREMENTS = (
    *("x_box", "y_box", "width", "high", "onpix", "x_bar", "y_bar", "x2bar"),
    *("y2bar", "xybar", "x2ybr", "xy2br", "x_ege", "xegvy", "y_ege", "yegvx"),
)


def retail(sales: Path) -> list[Json]:
    """A basket is what one customer bought on one day."""
    read = pd.read_excel if sales.suffix == ".xlsx" else pd.read_csv
    rows = read(sales, dtype={"StockCode": str, "Description": str}, parse_dates=["InvoiceDate"])
    is_product = rows["StockCode"].str.match(r"\d{5}")  # Other codes are postage, fees and the like.
    is_purchase = (rows["Quantity"] > 0) & (rows["UnitPrice"] > 0)
    rows = rows[is_product & is_purchase & rows["CustomerID"].notna()]
    rows = rows.sort_values("InvoiceDate", kind="stable")

    actions = []
    for code, product in rows.groupby("StockCode"):
        title = product["Description"].mode()[0].strip().capitalize()
        price = round(float(product["UnitPrice"].median()), 2)
        actions.append({"action": code, "features": {"title": title, "price": price}})
    index_of = {action["action"]: index for index, action in enumerate(actions)}

    baskets, profiles = [], []
    for _, customer in rows.groupby("CustomerID"):
        days = customer.groupby(customer["InvoiceDate"].dt.date)
        baskets.append([[index_of[code] for code in day["StockCode"].unique()] for _, day in days])
        profiles.append({"country": customer["Country"].iloc[0]})
    return [{"actions": actions, "baskets": baskets, "profiles": profiles}]


def movies(ratings: Path, films: Path) -> list[Json]:
    """Each film that a person liked is a basket of its own."""
    rows = pd.read_csv(ratings)
    liked = rows[rows["rating"] >= MIN_RATING].sort_values(["timestamp", "movieId"])
    ids = sorted(set(liked["movieId"]))
    described = pd.read_csv(films, index_col="movieId").loc[ids]
    actions = [
        {"action": str(film.Index), "features": {"title": film.title, "genres": film.genres.split("|")}}
        for film in described.itertuples()
    ]
    index_of = {film: index for index, film in enumerate(ids)}
    baskets = [[[index_of[film]] for film in person["movieId"]] for _, person in liked.groupby("userId")]
    return [{"actions": actions, "baskets": baskets}]


def letter(table: Path) -> list[Json]:
    """The file has no header. Each line is a letter, and then its measurements."""
    rows = pd.read_csv(table, names=["label", *LETTER_MEASUREMENTS])
    labels = rows.pop("label")
    return [{"context": row, "label": label} for row, label in zip(rows.to_dict("records"), labels, strict=True)]


def banking(train: Path, test: Path) -> list[Json]:
    """The two parts are pooled, since the arena draws its own test contexts."""
    rows = pd.concat([pd.read_csv(train), pd.read_csv(test)])
    return [{"context": {"text": row.text.strip()}, "label": row.category} for row in rows.itertuples()]


# Each file's converter gives its lines. A file of people is a single line.
CONVERTERS: dict[str, Callable[..., list[Json]]] = {
    "retail.json.xz": retail,
    "movies.json.xz": movies,
    "letter.jsonl.xz": letter,
    "banking.jsonl.xz": banking,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    commands = parser.add_subparsers(required=True)
    for name, convert in CONVERTERS.items():
        command = commands.add_parser(convert.__name__)
        command.set_defaults(name=name)
        for source in inspect.signature(convert).parameters:
            command.add_argument("sources", metavar=source.upper(), type=Path, action="append")
    args = parser.parse_args()
    for source in args.sources:
        if not source.is_file():
            parser.error(f"no such file: {source}")

    records = CONVERTERS[args.name](*args.sources)
    DATA.mkdir(parents=True, exist_ok=True)
    with lzma.open(DATA / args.name, "wt", encoding="utf-8") as file:
        file.writelines(json.dumps(record) + "\n" for record in records)
    print(DATA / args.name)


if __name__ == "__main__":
    main()
