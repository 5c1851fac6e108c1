"""`grr-jax study`: from a config to a table and a plot."""

import tomllib
from pathlib import Path

import jax
import pandas as pd

from grr_jax._tables.extras import require
from grr_jax._tables.files import save_figure, write_whole
from grr_jax._tables.progress import meter
from grr_jax._tables.studies.accuracy import Accuracy
from grr_jax._tables.studies.config import check_choice, from_table
from grr_jax._tables.studies.coverage import Correlated, Coverage, Panels
from grr_jax._tables.studies.curves import Curves
from grr_jax._tables.studies.known_effects import Censored, Experiment, Placebo
from grr_jax._tables.studies.leverage import Leverage
from grr_jax._tables.studies.optimizers import Optimizers
from grr_jax._tables.studies.populations import Defaults, Populations
from grr_jax._tables.studies.selection import Selection, SparsePrediction
from grr_jax._tables.studies.seoul import Seoul
from grr_jax._tables.studies.study import Repeat, Study
from grr_jax._tables.studies.ties import Ties
from grr_jax._tables.studies.training import TrainingOnNoises, TrainingOnTables

KINDS: dict[str, type[Study]] = {
    "accuracy": Accuracy,
    "censored": Censored,
    "coverage": Coverage,
    "correlated": Correlated,
    "curves": Curves,
    "defaults": Defaults,
    "experiment": Experiment,
    "leverage": Leverage,
    "optimizers": Optimizers,
    "panels": Panels,
    "placebo": Placebo,
    "populations": Populations,
    "selection": Selection,
    "seoul": Seoul,
    "sparse_prediction": SparsePrediction,
    "ties": Ties,
    "training": TrainingOnNoises,
    "training_tables": TrainingOnTables,
}


def load(path: Path, repetitions: int | None = None) -> Study:
    try:
        table = tomllib.loads(path.read_text(encoding="utf-8-sig"))
    except (tomllib.TOMLDecodeError, UnicodeDecodeError) as error:
        raise ValueError(f"{path} is not TOML in UTF-8: {error}") from None
    if "kind" not in table:
        raise ValueError(f"The config lacks the key 'kind'. It has {', '.join(map(repr, table))}.")
    check_choice("kind", kind := table.pop("kind"), KINDS)
    return from_table(
        KINDS[kind], table if repetitions is None else table | {"repetitions": repetitions}
    )


def run_study(config: str, data: str | None, out: str, repetitions: int | None) -> None:
    figures = require("matplotlib.figure")
    name = Path(config).stem
    with jax.enable_x64(True):
        study = load(Path(config), repetitions)
        if (data is None) != (study.takes is None):
            raise ValueError(f"This study takes {study.takes or 'no data'} after its config.")
        Path(out).mkdir(parents=True, exist_ok=True)
        total = study.cases(data) * study.repetitions
        with meter(name, "runs", total) as bar:
            table = pd.DataFrame(study.rows(Repeat(study, bar.update), data))
    shown, figure = table.dropna(axis=1, how="all"), figures.Figure(layout="constrained")
    csv, png = Path(out, f"{name}.csv"), Path(out, f"{name}.png")
    write_whole(csv, shown.to_csv(index=False, float_format="%.5g").encode())
    study.plot(table, figure)
    save_figure(figure, png)
    print(shown.to_string(index=False, float_format="{:.4g}".format, na_rep=""))
    if (digest := study.digest(table)) is not None:
        print(f"\n{digest.to_string(float_format='{:.4g}'.format, na_rep='')}")
    print(f"Wrote {csv} and {png}.")
