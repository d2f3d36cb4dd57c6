"""Cluster scikit-learn's handwritten digits, from a DataFrame and through a Pipeline."""

import pandas as pd
from sklearn.datasets import load_digits
from sklearn.feature_selection import VarianceThreshold
from sklearn.pipeline import make_pipeline

import jaxclar


def run() -> float:
    """The share of wrong labels."""
    frame, digit = load_digits(return_X_y=True, as_frame=True)
    pipeline = make_pipeline(VarianceThreshold(), jaxclar.CLAR(10)).fit(frame)
    model = pipeline[-1]
    print(pd.crosstab(digit, model.labels_, rownames=["digit"], colnames=["cluster"]))
    print(f"trust: {model.trust_:.2f}")
    jaxclar.plot(model, "digits.png")
    return jaxclar.clustering_error(digit, model.labels_)


if __name__ == "__main__":
    print(f"error: {run():.1%}")
