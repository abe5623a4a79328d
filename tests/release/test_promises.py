"""A program written against a release keeps working, and gets the same answers."""

import json
from pathlib import Path

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_vbinv as vb
from tests import helpers as h
from tests.release import record

RELEASES = {p.stem: json.loads(p.read_text()) for p in Path(__file__).parent.glob("*.json")}


def accepts(new, old):
    """Whether every call that the parameters `old` allow means the same under `new`."""
    placed = [p for p in old if "POSITIONAL" in p[1]]
    kept = {name: (kind, default) for name, kind, default in new}
    added = [p for p in new if p[0] not in {name for name, _, _ in old}]
    return (
        [p[:2] for p in new[: len(placed)]] == [p[:2] for p in placed]
        and all(name in kept and default in (None, kept[name][1]) for name, _, default in old)
        and all(default is not None or kind.startswith("VAR") for _, kind, default in added)
    )


def test_the_comparison_notices_each_kind_of_break():
    old = record.parameters(lambda a, b=1, *, c=2: None)
    assert accepts(record.parameters(lambda a=0, b=1, c=2, *, d=3: None), old)
    for broken in (
        lambda a, *, b=1, c=2: None,
        lambda a, d=0, b=1, *, c=2: None,
        lambda a, b=5, *, c=2: None,
        lambda a, b=1: None,
        lambda a, b=1, *, c=2, d: None,
    ):
        assert not accepts(record.parameters(broken), old)


@pytest.mark.parametrize("version", RELEASES)
def test_every_path_name_and_argument_is_still_there(version):
    today, released = record.interface(), RELEASES[version]["interface"]
    assert [name for name in released if name not in today] == []
    assert [name for name, old in released.items() if old and not accepts(today[name], old)] == []


@pytest.mark.parametrize("version, name", [(v, n) for v in RELEASES for n in RELEASES[v]["fits"]])
def test_fits_equal_the_releases(version, name):
    # Another machine's rounding can move the sweep at which the default tolerance is met.
    assert record.fits()[name]() == pytest.approx(RELEASES[version]["fits"][name], 1e-4, 1e-6)


@pytest.mark.usefixtures("own_registry")
def test_subclasses_may_use_any_plain_word_for_their_own_attributes(draws):
    """The first release asked subclasses for few methods, so theirs must not meet newer ones."""
    X, y = h.regression()

    class Design(vb.operators.LinearOperator):
        def __init__(self):
            super().__init__((5,), (40,))
            self.matrix, self.grid, self.gram, self.diagonal, self.nonzeros = X, 0, 0, 0, 0

        def matvec(self, x):
            return x @ self.matrix.T

        def rmatvec(self, y):
            return y @ self.matrix

    @vb.register_fragment(torch.distributions.Gumbel)
    class Gumbel(vb.guides.Fragment):
        rule, conjugate = "Gumbel, exact bound", False
        pool = target = total = guess = draw = balance = remark = stiffness = tolerance = "mine"

        def __init__(self, site):
            super().__init__(site)
            self.scale = site.constant(site.distribution.scale)
            self.rows = [site.rows(site.residual() / site.distribution.scale)]

        def bound(self, q):
            mean, variance = q.rows(self.rows[0])
            return -mean - (variance / 2 - mean).exp() - self.scale.log()

        def messages(self, q):
            mean, variance = q.rows(self.rows[0])
            rate = (variance / 2 - mean).exp()
            return [vb.guides.Message(weight=rate, gradient=rate - 1)]

    def model(design):
        x = pyro.sample("x", dist.Normal(torch.zeros(5), 2.0).to_event(1))
        pyro.sample("y", dist.Gumbel(design @ x, 0.5).to_event(1), obs=y)

    guide, posterior = h.fitted(model, Design())
    assert "Gumbel, exact bound" in guide.explain()
    h.assert_same(posterior, h.fit(model, X, solver="sparse"), 1e-6)
    h.assert_elbo(model, guide, posterior, X, count=draws)
