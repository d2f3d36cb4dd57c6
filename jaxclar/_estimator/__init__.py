"""The scikit-learn estimator, and the model that it saves."""
