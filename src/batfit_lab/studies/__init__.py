"""How a run, a sweep or a study of an estimator is carried out."""
