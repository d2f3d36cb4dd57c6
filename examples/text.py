"""Find the topics of some documents, without knowing how many there are."""

import importlib
import inspect

import numpy as np
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.metrics import normalized_mutual_info_score

import jaxclar

PACKAGES = "linalg", "ndimage", "optimize", "signal", "special", "stats"


def documents() -> tuple[list[str], list[str]]:
    """The docstrings of SciPy's functions, without their examples, and the package of each."""
    texts, packages = [], []
    for package in PACKAGES:
        for _, member in inspect.getmembers(importlib.import_module(f"scipy.{package}")):
            if inspect.isfunction(member) and member.__doc__:
                texts.append(member.__doc__.split("Examples")[0])
                packages.append(package)
    return texts, packages


def run() -> float:
    """How much the clusters say of the packages, from 0 to 1."""
    texts, packages = documents()
    words = TfidfVectorizer(stop_words="english", min_df=3, max_df=0.3, sublinear_tf=True)
    X = words.fit_transform(texts)  # sparse, and it stays so
    model = jaxclar.CLAR("auto").fit(X)

    print(f"{X.shape[0]} documents, {X.shape[1]} words, {model.n_clusters_} clusters")
    for cluster in range(model.n_clusters_):
        members = X[model.labels_ == cluster]
        top = words.get_feature_names_out()[np.argsort(-members.mean(axis=0).A1)[:6]]
        print(f"{members.shape[0]:4}", *top)
    print("sizes at k = 3:", np.bincount(model.labels_at(3)))
    jaxclar.plot(model, "text.png")
    return normalized_mutual_info_score(packages, model.labels_)


if __name__ == "__main__":
    print(f"normalised mutual information with the packages: {run():.2f}")
