"""The Bayes factors of the guide to hypotheses, against sums on a grid."""

import numpy as np
from scipy import integrate, stats

from common import assert_close
from test_docs import ROOT, code_of


def test_the_guides_bayes_factors():
    exec(code_of(ROOT / "docs" / "guides" / "hypotheses.md"), guide := {})
    y, sd = np.array(guide["gains"]), np.linspace(0.3, 12, 400)

    def likelihood(effect):
        rows = stats.norm.pdf(y[:, None], effect * sd, sd)
        return rows.prod(axis=0) @ stats.halfnorm.pdf(sd, scale=2)

    def evidence(width, reach=6.0):
        effects = np.linspace(-reach, reach, 241)
        joint = stats.norm.pdf(effects, 0, width) * [likelihood(x) for x in effects]
        return integrate.simpson(joint, x=effects)

    for width, found in [(1.0, guide["point"]), *guide["factors"].items()]:
        assert_close(found, np.log(evidence(width) / likelihood(0.0)))
    assert_close(guide["small"], evidence(1.0, 0.1) / evidence(1.0))
    low, middle, high = (stats.beta(1 + hits, 31 - hits) for hits in (9, 14, 21))
    assert_close(guide["rising"], middle.expect(lambda x: low.cdf(x) * high.sf(x)))
