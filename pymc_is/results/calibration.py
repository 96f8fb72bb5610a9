"""The simulations of `calibrate`, and its table."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_is.doubts import Doubts
from pymc_is.estimators.ranks import holm, uniformity_p_value


@dataclass(frozen=True, eq=False, repr=False)
class Simulations:
    """`ranks` and the arrays in `values` have a row for each. `cells` is the test's grid."""

    ranks: pd.DataFrame
    problems: dict[int, Doubts]
    values: dict[str, np.ndarray]
    cells: int

    def __deepcopy__(self, memo: object) -> "Simulations":
        return self  # pandas copies a table's attrs at every step

    def table(self) -> pd.DataFrame:
        ranks, n = self.ranks, self.ranks.count()
        p = np.array([uniformity_p_value(x[~np.isnan(x)], self.cells) for x in ranks.to_numpy().T])
        columns = {"p_value": p, "p_adjusted": holm(p), "mean_rank": ranks.mean()}
        columns |= {f"coverage_{k}": (abs(ranks - 0.5) < k / 200).sum() / n for k in (50, 95)}
        flagged = ranks.loc[list(self.problems)].count()
        table = pd.DataFrame(columns | {"n": n, "flagged": flagged, "failed": len(ranks) - n})
        table.attrs["simulations"] = self
        return table
