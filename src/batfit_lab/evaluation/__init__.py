"""How good an estimator is: metrics, distances and SHAP. Nothing here draws."""
