"""Which stretches of a log follow a fixed protocol, cut as training cuts its curves."""
