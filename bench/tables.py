"""The reference tables in `bench/data`, and the problem sets that they define."""

import csv
from pathlib import Path

DATA = Path(__file__).parent / "data"
LARGEST_SMALL = 30
TUNING_STRIDE = 3


def read(name):
    with open(DATA / f"{name}.csv", newline="") as file:
        return list(csv.DictReader(file))


def write(name, rows):
    with open(DATA / f"{name}.csv", "w", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]), lineterminator="\n")
        writer.writeheader()
        writer.writerows(rows)


def size(row):
    """The variables and rows of a problem of `ipopt.csv` together."""
    return int(row["n"]) + int(row["m_eq"]) + int(row["m_ineq"])


def published(source):
    """A paper's rows that load and that it solved, by problem."""
    return {
        row["problem"]: row
        for row in read("published")
        if row["source"] == source and row["loads"] == "1" and row["iterations"]
    }


def problem_sets():
    """Each set maps a problem's name to its size arguments."""
    sets = {name: published(name) for name in ("gradient-flow", "curvilinear", "exact-penalty")}
    sets["table3"] = [
        name for name, row in sets["gradient-flow"].items() if row["in_table3"] == "1"
    ]
    sets["development"] = [row["problem"] for row in read("ipopt")]
    sets["quarter"] = sets["development"][::4]
    small = [r for r in read("ipopt") if r["first_order"] == "1" and size(r) <= LARGEST_SMALL]
    sets["small"] = [row["problem"] for row in small]
    sets["tuning"] = sets["small"][::TUNING_STRIDE]
    sets["small-equalities"] = [row["problem"] for row in small if int(row["m_eq"])]
    sets = {name: dict.fromkeys(problems, ()) for name, problems in sets.items()}
    sets["large"] = {row["problem"]: (int(row["size"]),) for row in read("large")}
    return sets
