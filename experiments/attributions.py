"""Where the published two-curve network reads eps_am_c."""

import json

from common import batfit, keep_figure, metrics_of, record

estimator = batfit("train", "cnpe_dual_xcel", "model=cnpe_dual", "data=xcel")
out = batfit("explain", "shap", f"estimator={estimator}", "factor=eps_am_c", done="shap.json")
trained = {key: metrics_of(estimator)[key] for key in ("pe", "ce", "total_s")}
record("attributions", json.loads((out / "shap.json").read_text()) | {"network": trained})
keep_figure(out / "figures" / "shap_stacked.png", "shap")
