"""Models of libraries that call `pm.sample` themselves, on simulated data.

Each function fits its model as a user would, and returns the result and the names to compare.
"""

import numpy as np
import pandas as pd

QUIET = {"random_seed": 1, "progressbar": False}


def _customers(n=1000):
    rng = np.random.default_rng(0)
    age, rate, leaving = rng.uniform(26, 52, n), rng.gamma(0.8, 0.15, n), rng.beta(0.8, 2.5, n)
    times = rng.exponential(1 / rate[:, None], (n, 200)).cumsum(axis=1)
    bought = (times < age[:, None]) & (np.arange(200) < rng.geometric(leaving)[:, None])
    count, scale = bought.sum(axis=1), rng.gamma(4, 1 / 15, n)
    spend = rng.gamma(6 * np.maximum(count, 1), 1 / (scale * np.maximum(count, 1)))
    columns = {"frequency": count, "recency": (times * bought).max(axis=1), "T": age}
    return pd.DataFrame({"customer_id": np.arange(n), **columns, "monetary_value": spend})


def beta_geo():
    from pymc_marketing import clv

    model, data = clv.BetaGeoModel(), _customers()
    idata = model.fit(data, **QUIET)
    model.expected_purchases(data, future_t=10)
    return idata, ["a", "b", "alpha", "r"]


def gamma_gamma():
    from pymc_marketing import clv

    model, data = clv.GammaGammaModel(), _customers().query("frequency > 0")
    idata = model.fit(data, **QUIET)
    model.expected_customer_spend(data)
    return idata, ["p", "q", "v"]


def media_mix():
    from pymc_marketing.mmm import MMM, GeometricAdstock, LogisticSaturation

    rng, n = np.random.default_rng(0), 130
    x = pd.DataFrame({"tv": rng.random(n) ** 2, "radio": rng.random(n) * (rng.random(n) > 0.6)})
    carried = x.ewm(alpha=0.6).mean()
    y = 4 + 3 * np.tanh(2 * carried["tv"]) + 2 * np.tanh(carried["radio"]) + rng.normal(0, 0.25, n)
    x["week"] = pd.date_range("2022-01-03", periods=n, freq="W-MON")
    model = MMM(
        date_column="week",
        channel_columns=["tv", "radio"],
        adstock=GeometricAdstock(l_max=8),
        saturation=LogisticSaturation(),
        yearly_seasonality=2,
    )
    idata = model.fit(x, y.rename("y"), **QUIET)
    return idata, ["adstock_alpha", "saturation_lam", "saturation_beta", "y_sigma"]


def _panel(n=100):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(10 + rng.normal(0, 0.4, (n, 5)).cumsum(axis=0), columns=list("abcde"))
    lift = 2.0 * (np.arange(n) >= 70)
    data["treated"] = data @ [0.4, 0.3, 0.2, 0.1, 0.0] + lift + rng.normal(0, 0.3, n)
    return data.assign(t=np.arange(n), y=5 + 0.05 * np.arange(n) + lift + rng.normal(0, 0.5, n))


def synthetic_control():
    import causalpy as cp

    model = cp.pymc_models.WeightedSumFitter(sample_kwargs=dict(QUIET))
    units = {"control_units": list("abcde"), "treated_units": ["treated"]}
    return cp.SyntheticControl(_panel(), 70, **units, model=model).idata, ["beta"]


def interrupted_series():
    import causalpy as cp

    model = cp.pymc_models.LinearRegression(sample_kwargs=dict(QUIET))
    return cp.InterruptedTimeSeries(_panel(), 70, formula="y ~ 1 + t", model=model).idata, ["beta"]


def bambi_hierarchy():
    import bambi

    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(3, 1, 300), "g": np.arange(300) % 20})
    data["y"] = 1 + 0.5 * data["x"] + rng.normal(0, 0.5, 20)[data["g"]] + rng.normal(size=300)
    model = bambi.Model("y ~ x + (1|g)", data)
    model.predict(idata := model.fit(**QUIET))
    return idata, ["Intercept", "x", "sigma", "1|g_sigma"]


_BY_LIBRARY = {
    "pymc_marketing.clv": (beta_geo, gamma_gamma),
    "pymc_marketing.mmm": (media_mix,),
    "causalpy": (synthetic_control, interrupted_series),
    "bambi": (bambi_hierarchy,),
}
MODELS = {fit.__name__: fit for fits in _BY_LIBRARY.values() for fit in fits}
#: The module that each one imports.
LIBRARIES = {fit.__name__: name for name, fits in _BY_LIBRARY.items() for fit in fits}
