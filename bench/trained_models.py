"""Ordinary models, trained on a table, whose predictions the benchmarks audit."""

import warnings

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier, RandomForestClassifier
from sklearn.exceptions import ConvergenceWarning
from sklearn.impute import SimpleImputer
from sklearn.linear_model import LogisticRegression
from sklearn.neural_network import MLPClassifier
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder, StandardScaler

KINDS = ("boosting", "forest", "linear", "network")
MOST_TRAINED_ON = 6_000  # people


def trained_scores(kind: str, features: pd.DataFrame, truth: NDArray, seed: int) -> NDArray[np.float64]:
    """Everyone's chance of a positive truth, by a model that was trained on a random part of them."""
    random = np.random.default_rng(seed)
    part = random.permutation(len(features))[: min(len(features) // 2, MOST_TRAINED_ON)]
    numbers = list(features.select_dtypes("number"))
    encoding = make_column_transformer(
        (make_pipeline(SimpleImputer(add_indicator=True), StandardScaler()), numbers),
        remainder=OneHotEncoder(handle_unknown="ignore", sparse_output=False),
    )
    models = {
        "boosting": HistGradientBoostingClassifier(max_iter=int(random.integers(40, 150)), random_state=seed),
        "forest": RandomForestClassifier(50, min_samples_leaf=int(random.choice([2, 5, 20])), random_state=seed),
        "linear": LogisticRegression(max_iter=300),
        "network": MLPClassifier((32, 16), max_iter=40, learning_rate_init=0.005, random_state=seed),
    }
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        model = make_pipeline(encoding, models[kind]).fit(features.iloc[part], np.asarray(truth)[part])
    return model.predict_proba(features)[:, 1]


def decisions(scores: NDArray[np.float64], approved_share: float) -> NDArray[np.int64]:
    return (scores > np.quantile(scores, 1 - approved_share)).astype(np.int64)
