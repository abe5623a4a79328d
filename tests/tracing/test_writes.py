"""Writes through views, and the check that notices what tracing cannot follow."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import pyro_vbinv as vb
from tests import helpers as h


def into_a_slice(x):
    out = torch.zeros(3)
    out[:2].copy_(x[:2])
    return out


def chained(x):
    out = x[:4].reshape(2, 2).clone()
    out[0][1] = 0.0
    out[:, 1][torch.tensor([False, True])] += x[4]
    return out


def seen_by_an_earlier_view(x):
    buffer = torch.ones(2, 3)
    column = buffer.T[1]
    buffer[1] += x[:3]
    buffer[0, 1] = 5.0
    return column * 2


def through_out(x):
    buffer = torch.empty(2, 5)
    torch.mul(x, 2.0, out=buffer[0])
    torch.cumsum(x, 0, out=buffer[1])
    return buffer


def reshaped_in_place(x):
    out = x.clone()
    row = out[1:].unsqueeze_(0)
    row.mul_(3).t_()[0].zero_()
    return out


def by_an_operator(x):
    out = torch.zeros(2, 5)
    out[0] += x.float()
    return vb.operators.GaussianBlur((2, 5), 1.0) @ out


@pytest.mark.parametrize(
    "write",
    [
        into_a_slice,
        chained,
        seen_by_an_earlier_view,
        through_out,
        reshaped_in_place,
        by_an_operator,
    ],
)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_writes_give_the_exact_posterior_and_deterministic_site(write, dtype):
    torch.set_default_dtype(dtype)
    offset = write(torch.zeros(5)).flatten()
    A = torch.stack([write(unit).flatten() - offset for unit in torch.eye(5)], 1)
    y = torch.randn(len(A))

    def model():
        mean = pyro.deterministic("mean", write(h.normal("x", 5, scale=2.0))).flatten()
        pyro.sample("y", dist.Normal(mean, 0.1).to_event(1), obs=y)

    posterior, (mean, covariance) = h.fit(model), h.ridge(A, y - offset, 0.1, 2.0)
    h.assert_gaussian(posterior, "x", mean, covariance, 1e-4)
    h.assert_near(posterior.mean("mean"), A.double() @ mean + offset, 1e-4)


def test_a_write_into_a_scale():
    y = torch.randn(2, 200) * torch.tensor([[1.0], [3.0]])

    def model(through_a_view):
        s = pyro.sample("s", dist.LogNormal(0.0, 1.0))
        scale = s * torch.ones(2, 200)
        scale[1].mul_(3) if through_a_view else scale.mul_(torch.tensor([[1.0], [3.0]]))
        pyro.sample("y", dist.Normal(0.0, scale).to_event(2), obs=y)

    h.assert_same(h.fit(model, True), h.fit(model, False), 1e-12)
    assert h.fit(model, True).mean("s") == pytest.approx(1, abs=0.1)


def hidden(value):
    """The value, by a way that tracing does not see."""
    with torch._C.DisableTorchFunction():
        return value.as_subclass(torch.Tensor).clone()


@pytest.mark.parametrize("dtype, level", [(torch.float32, 1e4), (torch.float64, 1e9)])
@pytest.mark.parametrize("way", ["run", "step", "MAP", "Gibbs", "stream"])
def test_the_check_sees_one_small_term_beside_a_large_one(dtype, level, way):
    torch.set_default_dtype(dtype)
    y, one = level + torch.randn(2000), torch.eye(2000)[7]

    def model():
        effect = pyro.sample("effect", dist.Normal(4.0, 1.0))
        mean = pyro.sample("level", dist.Normal(0.0, 10 * level)) + one * hidden(effect)
        pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=y)

    guide = vb.AutoConjugate(model)
    cavi = vb.CAVI(model, guide, progress=False)
    with pytest.raises(vb.NotConjugateError, match="'y' was misread.*element 7"):
        {
            "run": cavi.run,
            "step": cavi.step,
            "MAP": vb.MAP(model, progress=False).run,
            "Gibbs": lambda: h.run_chain(vb.Gibbs(model)),
            "stream": vb.OnlineCAVI(model, guide).update,
        }[way]()
    with pytest.raises(ValueError, match="No sweep"):
        cavi.posterior()


def test_the_check_covers_deterministic_sites():
    def model():
        x = h.normal("x", 2)
        pyro.deterministic("d", x + hidden(x))
        pyro.sample("y", dist.Normal(x, 1.0).to_event(1), obs=torch.ones(2))

    with pytest.raises(vb.NotConjugateError, match="'d' was misread"):
        h.fit(model)


@pytest.mark.parametrize("case", ["buffer", "timestamps", "counts", "correlated", "function"])
def test_the_check_allows_for_a_float32_models_own_rounding(case, float32):
    t, noise = 1e5 + torch.arange(30.0), torch.randn(30)
    C = (-((t[:, None] - t) ** 2) / 8).exp() + 1e-3 * torch.eye(30)
    K = vb.operators.as_operator(lambda x: C @ x, 30)

    def model():
        b, out = h.normal("b", scale=1.0), torch.zeros(30)
        out[:] = b + 3e3
        fn, data = {
            "buffer": (dist.Normal(out - 3e3, 0.01), 0.01 * noise),
            "timestamps": (dist.Normal(b * (t / 3 - (t / 3).mean()), 0.01), 0.01 * noise),
            "counts": (dist.Poisson((b + 14).exp()), (1202604 + 1e3 * noise).round()),
            "correlated": (dist.MultivariateNormal(b.expand(30), 1e-4 * C), 0.01 * C @ noise),
            "function": (dist.Normal(K @ (b + t / 100), 0.01), K @ (t / 100)),
        }[case]
        pyro.sample("y", fn.to_event(len(fn.batch_shape)), obs=data)

    posterior = h.fit(model)
    assert posterior.mean("b").abs() < 5 * posterior.std("b") < 0.05


@pytest.mark.parametrize(
    "function",
    [
        lambda x: x.clamp(max=255.0),
        lambda x: x.clamp(min=-1e9),
        lambda x: x + 1e-7,
        lambda x: x * (x.abs() > 1e-6),
    ],
)
def test_as_operator_tests_linearity_at_every_scale(function):
    with pytest.raises(ValueError, match="not linear"):
        vb.operators.as_operator(function, 4)


@pytest.mark.parametrize(
    "fault, words", [("clips", "not linear near the fit"), ("adjoint", "rmatvec")]
)
def test_a_faulty_subclass_is_noticed_near_the_fit(fault, words):
    class Sensor(vb.operators.LinearOperator):
        def matvec(self, x):
            return x.clamp(max=255.0) if fault == "clips" else x.cumsum(1)

        def rmatvec(self, y):
            return y if fault == "clips" else y.cumsum(1)

    def model():
        mean = Sensor((4,), (4,)) @ h.normal("x", 4, scale=200.0)
        pyro.sample(
            "y", dist.Normal(mean, 2.0).to_event(1), obs=torch.tensor([100.0, 200, 255, 255])
        )

    with pytest.raises(vb.NotConjugateError, match=f"'y'.*'x'.*{words}"):
        h.fit(model, max_iter=20)


@pytest.mark.parametrize("form", ["view", "increase", "recurrence"])
def test_a_long_loop_of_writes(form):
    X, y = h.regression(60, 2)

    def model():
        b, out, state = h.normal("b", 2), torch.zeros(60, 2), 0.0
        for i, row in enumerate(X):
            if form == "view":
                out[i][0] = row @ b
            elif form == "increase":
                out[i, 0] += row @ b
            else:
                out[i, 0] = state = state - state + row @ b
        pyro.sample("y", dist.Normal(out[:, 0], 0.5).to_event(1), obs=y)

    h.assert_gaussian(h.fit(model), "b", *h.ridge(X, y, 0.5, 10.0))
