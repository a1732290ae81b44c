"""dsrf beside a Gaussian copula and arfpy on tables of your choice: python benchmarks/tables.py FILE [FILE ...]

Every generator learns the same 80% of the rows. Boosted trees then try to tell its samples from the other 20%, on equal
counts and out of fold: 0.5 is the best AUC. The peers' numbers are rounded and clipped, as dsrf's are. dsrf runs with
its defaults and is sampled through its ONNX file; `--set KEY=NUMBER` changes a setting.
"""

import argparse
import json
import tempfile
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from _harness import duration, report
from scipy.stats import norm, rankdata
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.metrics import roc_auc_score
from sklearn.model_selection import StratifiedKFold, cross_val_predict

import dsrf
from dsrf_export import Sampler, export_onnx

Draw = Callable[[int], pd.DataFrame]
TIMED_ROWS = 5000


def read(path: Path) -> pd.DataFrame:
    """Numbers as floats, and all else as text, with "?" for a gap: arfpy takes no NaN."""
    frame = dsrf.load_data(path, typed=True).to_pandas()
    numeric = frame.select_dtypes("number").columns
    frame = frame.dropna(subset=numeric).astype(dict.fromkeys(numeric, float))
    return frame.apply(lambda column: column if column.name in numeric else column.astype(object).fillna("?").map(str))


def fit_dsrf(rows: pd.DataFrame, folder: Path, settings: dict[str, object]) -> Draw:
    rows.to_csv(folder / "rows.csv", index=False)
    made = dsrf.run_all(
        dsrf.Run(folder / "run"), None, {"data.path": str(folder / "rows.csv"), **settings}, None, export_onnx
    )
    return Sampler(made.export).frame


def fit_copula(rows: pd.DataFrame) -> Draw:
    """Empirical marginals. Ties, and so levels, are spread at random over their ranks."""
    random = np.random.default_rng(0)
    shuffled = (random.permutation(len(rows)) for _ in rows)
    scores = np.empty(rows.shape)
    for at, (name, order) in enumerate(zip(rows, shuffled, strict=True)):
        codes = pd.factorize(rows[name], sort=True)[0]
        scores[order, at] = norm.ppf(rankdata(codes[order], "ordinal") / (len(rows) + 1))
    correlation, values = np.corrcoef(scores.T), {name: np.sort(rows[name].to_numpy()) for name in rows}

    def draw(count: int) -> pd.DataFrame:
        shares = norm.cdf(random.multivariate_normal(np.zeros(len(values)), correlation, count))
        places = (shares * len(rows)).astype(int).clip(max=len(rows) - 1)
        return pd.DataFrame({name: column[places[:, at]] for at, (name, column) in enumerate(values.items())})

    return draw


def fit_arf(rows: pd.DataFrame, trees: int) -> Draw:
    from arfpy.arf import arf

    vars(np).setdefault("in1d", np.isin)  # arfpy still calls it by the name that NumPy has removed.
    numeric = rows.select_dtypes("number").columns
    typed = rows.astype({name: "category" for name in rows if name not in numeric})
    forest = arf(typed, num_trees=trees, verbose=False, n_jobs=-1)
    forest.forde()

    def draw(count: int) -> pd.DataFrame:
        made = forest.forge(count)
        for name in numeric:
            real = rows[name]
            places = next((places for places in range(9) if (real.round(places) == real).mean() > 0.98), 9)
            made[name] = made[name].astype(float).round(places).clip(real.min(), real.max())
        return made

    return draw


def codes(frames: list[pd.DataFrame], like: pd.DataFrame) -> tuple[np.ndarray, list[bool]]:
    is_text = [name not in like.select_dtypes("number") for name in like]
    columns = []
    for name, text in zip(like, is_text, strict=True):
        cells = pd.concat([frame[name].astype(object) for frame in frames])
        columns.append(pd.factorize(cells.fillna("?").map(str))[0] if text else cells.astype(float))
    return np.stack(columns, axis=1), is_text


def detector_auc(samples: pd.DataFrame, real: pd.DataFrame) -> float:
    rows, is_text = codes([samples, real], real)
    is_sample = np.arange(len(rows)) < len(samples)
    trees = HistGradientBoostingClassifier(categorical_features=is_text, random_state=0)
    folds = StratifiedKFold(5, shuffle=True, random_state=0)
    return roc_auc_score(is_sample, cross_val_predict(trees, rows, is_sample, cv=folds, method="predict_proba")[:, 1])


def copied_share(samples: pd.DataFrame, training: pd.DataFrame) -> float:
    rows = [tuple(row) for row in codes([samples, training], training)[0]]
    known = set(rows[len(samples) :])
    return float(np.mean([row in known for row in rows[: len(samples)]]))


def compare(
    path: Path, arguments: argparse.Namespace, settings: dict[str, object], folder: Path
) -> list[tuple[str, ...]]:
    rows = read(path).sample(frac=1, random_state=0).reset_index(drop=True)[: arguments.rows]
    held_out, training = rows[: len(rows) // 5], rows[len(rows) // 5 :].reset_index(drop=True)
    fits = {
        "dsrf": partial(fit_dsrf, folder=folder, settings=settings),
        "copula": fit_copula,
        "arfpy": partial(fit_arf, trees=arguments.trees),
    }
    lines = []
    for name in arguments.only.split(","):
        start = time.perf_counter()
        draw = fits[name](training)
        fitted = time.perf_counter()
        samples = draw(max(TIMED_ROWS, len(held_out)))
        rate = len(samples) / (time.perf_counter() - fitted)
        auc, copied = detector_auc(samples[: len(held_out)], held_out), copied_share(samples, training)
        lines.append((path.name, name, f"{auc:.3f}", f"{copied:.2%}", duration(fitted - start), f"{rate:,.0f}"))
    return lines


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("files", nargs="+", type=Path)
    parser.add_argument("--only", default="dsrf,copula,arfpy")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=NUMBER")
    parser.add_argument("--rows", type=int, help="Use at most so many of a table's. arfpy is slow on a large one.")
    parser.add_argument("--trees", type=int, default=30, help="In arfpy's forest.")
    parser.add_argument("--keep", type=Path, help="A folder for dsrf's runs. By default they are deleted.")
    arguments = parser.parse_args()
    settings = {key: json.loads(value) for key, _, value in (item.partition("=") for item in arguments.set)}
    lines = []
    with tempfile.TemporaryDirectory() as scratch, warnings.catch_warnings(action="ignore"):
        np.random.seed(0)  # noqa: NPY002 (arfpy draws from the global generator)
        for path in arguments.files:
            folder = (arguments.keep or Path(scratch)) / path.stem
            folder.mkdir(parents=True, exist_ok=True)
            lines += compare(path, arguments, settings, folder)
    report(("table", "generator", "detector AUC", "copies of training rows", "fitting", "rows a second"), lines)


if __name__ == "__main__":
    main()
