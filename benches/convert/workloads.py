"""Write the benchmark workloads for the tables in schemas.yaml, the same bytes for the same seed."""

import argparse
import csv
import gzip
import io
import json
import random
import shutil
from collections.abc import Callable
from pathlib import Path

import peers

POOL = 20_000
WIDTHS = [200, 2_000]
ID = "918273645000"  # stands for the row's id in a pooled record
NAMES = ["Ada", "Bjørn", "Chen", "Dolores", "Émile", "Farah", "Grace", "Hiroshi", "Ines", "Jamal"]
CITIES = ["Seattle", "Portland", "São Paulo", "Zürich", "Nairobi", "Osaka", "Leeds", "Austin"]
WORDS = [
    "late",
    "parcel",
    "gift",
    "wrap",
    "call",
    "first",
    "side",
    "door",
    "fragile",
    "repeat",
    "buyer",
    "café",
    "東京",
    "thanks",
]


def note(rng: random.Random) -> str:
    text = " ".join(rng.choices(WORDS, k=rng.randint(2, 14)))
    return text + rng.choice(["", "", "", "", "", "", ', "urgent"', "\nsecond line"])


def moment(rng: random.Random) -> str:
    r = rng.randint
    return f"2025-{r(1, 12):02}-{r(1, 28):02}T{r(0, 23):02}:{r(0, 59):02}:{r(0, 59):02}.{r(0, 999):03}Z"


def person(rng: random.Random) -> str:
    addresses = [
        {
            "status": "previous" if n else "current",
            "address": f"{rng.randint(1, 9999)} {rng.choice(NAMES)} Avenue",
            "city": rng.choice(CITIES),
            "state": rng.choice(["WA", "OR", "TX", "NY"]),
            "zip": str(rng.randint(10000, 99999)),
            "numberOfYears": str(rng.randint(0, 30)),
        }
        for n in range(rng.randint(1, 3))
    ]
    record = {
        "id": ID,
        "first_name": rng.choice(NAMES),
        "last_name": rng.choice(NAMES) + "son",
        "dob": f"{rng.randint(1940, 2005)}-{rng.randint(1, 12):02}-{rng.randint(1, 28):02}",
        "addresses": addresses,
    }
    return json.dumps(record, ensure_ascii=False)


def click(rng: random.Random) -> str:
    fields = [
        ("event_id", f"{rng.getrandbits(64):016x}-{ID}"),
        ("ts", moment(rng)),
        ("user_id", rng.getrandbits(40)),
        ("url", f"https://shop.example/{rng.choice(WORDS)}?page={rng.randint(1, 500)}"),
        ("note", note(rng) if rng.random() < 0.7 else None),
        ("score", rng.random() * 100),
        ("paid", rng.random() < 0.2),
        ("tags", rng.choices(WORDS, k=rng.randint(0, 4))),
        ("device", {"os": rng.choice(["ios", "android"]), "width": rng.randint(320, 3840), "height": 1080}),
    ]
    if rng.random() < 0.2:
        rng.shuffle(fields)
    return json.dumps(dict(fields), separators=(",", ":"))


def order(rng: random.Random) -> str:
    line = io.StringIO()
    amount = f"{rng.randint(0, 9999)}.{rng.randint(0, 99):02}"
    cells = [ID, moment(rng), rng.choice(NAMES), rng.choice(CITIES), rng.randint(1, 40), amount]
    csv.writer(line).writerow([*cells, rng.choice(["true", "false"]), note(rng)])
    return line.getvalue().removesuffix("\r\n")


def local_order(rng: random.Random) -> str:
    """As a German spreadsheet writes it. The clocks change between 2 and 3 o'clock, so no time is there."""
    r, line = rng.randint, io.StringIO()
    placed = (
        f"{r(1, 28):02}.{r(1, 12):02}.{r(2019, 2025)} {rng.choice([0, 1, *range(3, 24)]):02}:{r(0, 59):02}"
    )
    cells = [ID, placed, rng.choice(NAMES), rng.choice(CITIES), r(1, 40), f"{r(0, 9999)},{r(0, 99):02}"]
    csv.writer(line, delimiter=";").writerow([*cells, rng.choice(["true", "false"]), note(rng)])
    return line.getvalue().removesuffix("\r\n")


def post(rng: random.Random) -> str:
    """Text that is not Latin, with every letter as an escape, as Python's `json.dumps` writes it."""
    text = " ".join(rng.choices(FOREIGN_WORDS, k=rng.randint(3, 20))) + rng.choice(["", "", "", "!", " 🙂"])
    record = {"id": ID, "posted_at": moment(rng), "author": rng.choice(FOREIGN_WORDS), "text": text}
    return json.dumps(record)


FOREIGN_WORDS = [
    "заказ",
    "доставка",
    "спасибо",
    "быстро",
    "東京",
    "ありがとう",
    "注文",
    "배송",
    "감사합니다",
    "δέμα",
]
ORDER_HEADER = "order_id,placed_at,customer,city,quantity,amount,shipped,note\n"
# table: file name, record maker, text before, between and after the records
WORKLOADS: dict[str, tuple[str, Callable[[random.Random], str], str, str, str]] = {
    "people_lines": ("people_lines.json", person, "", "\n", "\n"),
    "people_array": ("people_array.json", person, "[\n", ",\n", "\n]\n"),
    "people_objects": ("people_objects.json", person, "", "", ""),
    "people_src": ("people_src.json", person, "[", ",", "]"),
    "people_flat": ("people_flat.json", person, "[\n", ",\n", "\n]\n"),
    "clicks": ("clicks.json", click, "", "\n", "\n"),
    "orders": ("orders.csv", order, ORDER_HEADER, "\n", "\n"),
    "local_orders": ("local_orders.csv", local_order, ORDER_HEADER.replace(",", ";"), "\n", "\n"),
    "posts": ("posts.json", post, "", "\n", "\n"),
}


def write(table: str, folder: Path, size: int, seed: int) -> None:
    """Write one workload of about `size` bytes."""
    name, make, before, between, after = WORKLOADS[table]
    rng = random.Random(seed)
    pool = [make(rng).encode().split(ID.encode()) for _ in range(POOL)]
    count = written = 0
    with open(folder / name, "wb") as out:
        out.write(before.encode())
        while written < size:
            head, tail = pool[rng.randrange(POOL)]
            written += out.write(b"%s%s%d%s" % (between.encode() if count else b"", head, count, tail))
            count += 1
        out.write(after.encode())


def write_wide(columns: int, folder: Path, size: int, seed: int) -> None:
    """Write lines of `columns` integers whose keys are in a new order each time, and their table."""
    rng = random.Random(seed)
    names = [f"column_{n}" for n in range(columns)]
    table = {"name": "wide", "schema": [{"name": name, "type": "INT64"} for name in names]}
    (folder / f"wide_{columns}.yaml").write_text(json.dumps([table]))
    records = ({name: rng.randrange(10_000) for name in rng.sample(names, columns)} for _ in range(500))
    pool = [json.dumps(record) + "\n" for record in records]
    with open(folder / f"wide_{columns}.json", "w") as out:
        while size > 0:
            size -= out.write(rng.choice(pool))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--mb", type=int, default=256, help="size of each file")
    args = parser.parse_args()
    args.folder.mkdir(parents=True, exist_ok=True)
    for table in WORKLOADS:
        write(table, args.folder, args.mb * 1_000_000, seed=1)
    for columns in WIDTHS:
        write_wide(columns, args.folder, args.mb * 1_000_000, seed=1)
    lines = args.folder / WORKLOADS["people_lines"][0]
    with open(lines, "rb") as plain, gzip.open(f"{lines}.gz", "wb", compresslevel=6) as packed:
        shutil.copyfileobj(plain, packed)
    peers.write_parquet("orders", args.folder / WORKLOADS["orders"][0], args.folder / "orders.parquet")


if __name__ == "__main__":
    main()
