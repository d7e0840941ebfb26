"""Results with a gap of known size on real or simulated movement, for tolerance.py and confirm.py."""

import argparse
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtr

from gpufair.trajectories.records import Stops

# A score's gap is in standard deviations of its noise, and this many times a decision's.
SCORE_SCALE = 2.0
CASES = list(product(("plain", "households", "given"), ("decisions", "scores", "rare", "skewed")))


def arguments_of(description: str | None) -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("movement")
    parser.add_argument("--columns", help="of the movement data")
    parser.add_argument("--people", help="a Parquet table with id and household; otherwise neighbours are paired")
    parser.add_argument("--sets", type=int, default=48)
    parser.add_argument("--seed", type=int, default=0, help="of the first data set")
    parser.add_argument("--search", default="paper")
    return parser


@dataclass(frozen=True)
class Population:
    table: pd.DataFrame  # id, household, and an income that goes with where people live

    @classmethod
    def of(cls, stops: Stops, people: str | None) -> "Population":
        east_m = np.nan_to_num(stops.homes_m[0], nan=np.nanmedian(stops.homes_m[0]))
        ranks = np.argsort(np.argsort(east_m, kind="stable"))
        table = pd.DataFrame({"id": stops.ids.to_pylist(), "household": ranks // 2})
        if people:
            table["household"] = pd.read_parquet(people).set_index("id").loc[table["id"], "household"].to_numpy()
        table["income"] = 3 * (ranks / len(ranks) - 0.5) + np.random.default_rng(0).standard_normal(len(ranks))
        return cls(table)

    def noise(self, control: str, random: np.random.Generator) -> NDArray[np.float64]:
        """Standard normal. In a household, most of it is shared."""
        own = random.standard_normal(len(self.table))
        if control != "households":
            return own
        households = pd.factorize(self.table["household"])[0]
        return 0.9 * random.standard_normal(households.max() + 1)[households] + np.sqrt(0.19) * own

    def results(self, case: tuple[str, str], gaps: NDArray[np.float64], noise: NDArray[np.float64]) -> NDArray[Any]:
        """Each person's expected result is worse by their gap. With a control, it also follows their income."""
        control, kind = case
        slope = np.tanh(self.table["income"].to_numpy()) * (control == "given")
        if kind == "decisions":
            return (ndtr(noise) < 0.6 + 0.15 * slope - gaps).astype(int)
        if kind == "rare":
            return (ndtr(noise) < 0.05 + 0.03 * slope + gaps).astype(int)
        return (noise if kind == "scores" else -np.log(ndtr(noise))) + 0.6 * slope - SCORE_SCALE * gaps


def keywords_of(case: tuple[str, str], columns: str | None) -> dict[str, Any]:
    household = ",household=household" * (case[0] == "households")
    return {"columns": (columns or "") + household, "given": ["income"] if case[0] == "given" else None, "threads": 1}


def true_gap(case: tuple[str, str], gap: float) -> float:
    """Signed, in the units of the results."""
    return {"decisions": -1.0, "rare": 1.0}.get(case[1], -SCORE_SCALE) * gap
