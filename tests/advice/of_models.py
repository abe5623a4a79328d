"""The rewrites of a model that its refusal suggests. Each gives the right posterior."""

import itertools
import math

import numpy as np
import pyro
import pyro.distributions as dist
import scipy.sparse as sp
import torch
from pyro import poutine

import pyro_vbinv as vb
from pyro_vbinv import distributions as vd
from tests import helpers as h
from tests.advice.case import (
    BITS,
    COUNTS,
    GAPS,
    PAIRS,
    SEEN,
    Advice,
    N,
    T,
    Y,
    as_model,
    assert_right,
    best,
    masked,
    normal,
    observe,
    plain,
    slow,
)
from tests.tracing import catalogue

C = torch.eye(N, dtype=torch.float64) + 0.01
LINEARISED = {"linearize": True}


def mixture(means, s, component=dist.Normal):
    parts = component(means, s[..., None] if s.dim() else s)
    return dist.MixtureSameFamily(dist.Categorical(torch.ones(parts.batch_shape)), parts)


def offset_mixture(b, s):
    return mixture((b * T)[..., None] + torch.tensor([-0.2, 0.2]), s)


def with_effects(b, s, centred):
    u = pyro.sample(
        "u", dist.Normal(b * T if centred else 0 * T, s if centred else 1.0).to_event(1)
    )
    observe(dist.Normal(u if centred else b * T + s * u, 0.1))


def under_a_handler(b, s):
    with poutine.mask(mask=torch.as_tensor(GAPS).isfinite()), pyro.plate("n", N):
        pyro.sample("y", dist.Normal(b * T, s), obs=GAPS)


def in_a_plate(b, s, subsample):
    with pyro.plate("n", N, subsample_size=subsample) as rows:
        pyro.sample("y", dist.Normal(b * T[rows], s), obs=Y[rows])


def written_later(b, s, clone):
    mean = b * T
    observe(dist.Normal(mean, s))
    (mean.clone() if clone else mean).add_(1)


def assigned(b, by_data):
    out = torch.zeros(N)
    if by_data:
        out.data = b * T
    else:
        out[...] = b * T
    return out


def labelled(b, s, given=None, mask=None):
    with pyro.plate("n", N):
        k = pyro.sample("k", dist.Bernoulli(0.5), obs=given, obs_mask=mask)
        pyro.sample("y", dist.Normal(b * T + k, s), obs=Y + BITS)


def reads_nan(b, s, rows):
    with pyro.plate("n", N):
        t = pyro.sample("t", dist.Normal(0.0, 1.0).mask(SEEN), obs=torch.where(SEEN, T, math.nan))
        pyro.sample("y", dist.Normal(b * t, s).mask(rows), obs=Y)


def joined(b, s, statement):
    return statement(torch.complex(*(b * T).reshape(-1, 2).T), s)


def two_scales(b, s, apart):
    prior = dist.LogNormal(0.0, 1e-3)
    first, second = (
        (pyro.sample(n, prior) for n in "pq")
        if apart
        else pyro.sample("p", prior.expand([2]).to_event(1))
    )
    observe(dist.Normal(b * T, s * first * second))


def weighted(b, s):
    weights = pyro.sample("w", dist.Dirichlet(torch.full((2,), 1e4)))
    parts = dist.Normal((b * T)[..., None] + torch.tensor([-0.2, 0.2]), s)
    observe(dist.MixtureSameFamily(dist.Categorical(weights.expand(N, 2)), parts))


def own_degrees(b, s):
    df = pyro.sample("df", dist.Gamma(torch.full((2,), 5e3), 1e3).to_event(1))
    observe(dist.StudentT(df.repeat(N // 2), b * T, s))


def beside(statement):
    """The plain model, and a part that does not touch it."""
    return lambda b, s: (statement(s), plain(b, s))


def field(base):
    def statement(s):
        x = pyro.sample("x", vd.MarkovField(vb.operators.Differences(3), base))
        observe(dist.Normal(x, 1.0), torch.zeros(3) + 1, "z")

    return statement


def chains(mask):
    def statement(s):
        count = 2 if mask is not None else 1
        fn = vd.NonNegativeChain(torch.zeros(count, 2), torch.ones(count, 3))
        pyro.sample("x", (fn if mask is None else fn.mask(mask)).to_event(1))

    return statement


def fields(mask):
    def statement(s):
        fn = vd.ImageField(4, torch.ones(2 if mask is not None else 1), 1, power=2)
        x = pyro.sample("x", (fn if mask is None else fn.mask(mask)).to_event(1))
        observe(dist.Normal(x, 1.0), torch.ones(x.shape), "z")

    return statement


def shared_chain(s):
    l = h.normal("l", 2, scale=0.1)
    x = pyro.sample("x", vd.NonNegativeChain(l, torch.ones(3)))
    observe(dist.Normal(x[:2] + l, 1.0), torch.ones(2), "z")


def rewrite(words, refused, rewritten, exact=normal, options=None, refused_options=None):
    """The models are so small that all could be integrated or linearised, so those are off."""
    forbidding = {"integrate": (), "linearize": False, **(refused_options or {})}

    def followed():
        if "vb.fit" in words:
            return assert_right(best(as_model(rewritten)), exact)
        assert_right(h.fit(as_model(rewritten), tol=1e-3, **options or {}), exact)

    return Advice(words, lambda: h.fit(as_model(refused), **forbidding), followed)


def likelihood(words, refused, rewritten, y=Y, refused_options=None):
    return rewrite(
        words,
        lambda b, s: observe(refused(b, s), y),
        lambda b, s: observe(rewritten(b, s), y),
        lambda b, s: rewritten(b, s).log_prob(y),
        refused_options=refused_options,
    )


def mean(words, refused, rewritten=lambda b: b * T, exact=None, options=None, refused_options=None):
    """The mean stays b · T, unless `exact` gives another."""
    return rewrite(
        words,
        lambda b, s: observe(dist.Normal(refused(b), s)),
        lambda b, s: observe(dist.Normal(rewritten(b), s)),
        lambda b, s: dist.Normal(exact(b) if exact else b * T, s).log_prob(Y),
        options,
        refused_options,
    )


def extra(words, refused, rewritten, *options):
    return rewrite(words, beside(refused), beside(rewritten), normal, *options)


def sample(fn, **options):
    return lambda s: pyro.sample("x", fn(s), **options)


def between(lower):
    def statement(s):
        top = pyro.sample("top", dist.LogNormal(1.0, 1.0))
        observe(dist.Uniform(lower(), top), torch.tensor(3.0), "z")

    return statement


def bent(b):
    return (b * T / 20).sinh() * 20


def now_and_then(b, s):
    if next(CALLS) % 2:
        pyro.sample("z", dist.Normal(b, 1e3), obs=torch.tensor(0.0))
    plain(b, s)


def hidden(is_fixed):
    def body(b, s):
        draw = lambda: pyro.sample("c", dist.Normal(0.0, 1.0))  # noqa: E731
        fixed = pyro.condition(draw, {"c": torch.tensor(0.0)})
        observe(dist.Normal(b * T + poutine.block(fixed if is_fixed else draw)(), s))

    return body


def sensor(fault):
    """A user's operator for b · T, with the named fault."""

    class Sensor(vb.operators.LinearOperator):
        def matvec(self, x):
            return (x * T).clamp(max=0.5) if fault == "clips" else x * T

        def rmatvec(self, y):
            return y @ (T.flip(0) if fault == "adjoint" else T)[:, None]

    return lambda b: Sensor((1,), (N,)) @ b[None]


def of_a_grid(radius):
    def statement(s):
        width = pyro.sample("width", dist.LogNormal(0.0, 0.5))
        x = h.normal("x", radius(width), scale=1.0)
        observe(dist.Normal(x[0], 1.0), torch.tensor(1.0), "z")

    return statement


def direction(by_angle):
    def statement(s):
        if by_angle:
            angle = pyro.sample("x", dist.Uniform(-math.pi, math.pi))
            x = torch.stack([angle.cos(), angle.sin()])
        else:
            x = pyro.sample("x", dist.ProjectedNormal(torch.zeros(2)))
        observe(dist.Normal(x, 0.3), torch.tensor([1.0, 0.0]), "z")

    return statement


def covariance_by_its_root(s):
    root = pyro.sample("x", dist.LKJCholesky(2, 2.0))
    spread = pyro.sample("spread", dist.LogNormal(0.0, 0.3))
    observe(dist.MultivariateNormal(torch.zeros(2), scale_tril=spread * root), PAIRS[0], "z")


def ranges(count):
    def statement(s):
        low, high = (pyro.sample(n, dist.Beta(2.0, 2.0).expand([count]).to_event(1)) for n in "xw")
        observe(dist.Normal(h.normal("u", 20, scale=1.0), 1 + low + high), torch.ones(20), "z")

    return statement


def local_scales(is_parent):
    def statement(s):
        tau = pyro.sample("tau", dist.LogNormal(0.0, 0.3))
        local = pyro.sample("l", dist.HalfCauchy(tau if is_parent else 1.0).expand([3]).to_event(1))
        x = pyro.sample("x", dist.Normal(0.0, local if is_parent else tau * local).to_event(1))
        observe(dist.Normal(x, 1.0), torch.tensor([0.5, 6.0, -7.0]), "z")

    return statement


def in_a_mean(prior, link=lambda x: x):
    def statement(s):
        x = link(pyro.sample("x", prior.expand([N]).to_event(1)))
        observe(dist.Normal(x.log() + x, 0.05), torch.ones(N), "z")

    return statement


def in_its_own_scale(link):
    def statement(s):
        c = h.normal("c", N, scale=0.1)
        observe(dist.Normal(c, link(c.flip(0))), Y, "z")

    return statement


def correlated(learns_map):
    whitening = vb.operators.Whitening(np.ones(8), shape=N)

    def body(b, s):
        pattern = torch.ones(N)
        if learns_map:
            pattern = pyro.sample("map", dist.LogNormal(0.0, 0.1).expand([N]).to_event(1))
        pyro.sample("y", vd.CorrelatedNormal(b * T, s * pattern, whitening), obs=Y)

    return body


class Homemade(dist.TorchDistribution):
    """A normal distribution that does not say what its parameters are."""

    arg_constraints, support = {}, dist.constraints.real

    def __init__(self, loc, scale):
        self.loc, self.scale = torch.broadcast_tensors(loc, scale)
        super().__init__(self.loc.shape, validate_args=False)

    def log_prob(self, value):
        return dist.Normal(self.loc, self.scale).log_prob(value)


def registered(b, s):
    vb.register_fragment(Homemade)(lambda site: vb.guides.ScaleMixture(site, NEARLY_NORMAL))
    observe(Homemade(b * T, s))


def each_own_chance(b, s):
    chance = pyro.sample("p", dist.Beta(2.0, 2.0).expand([N]).to_event(1))
    observe(dist.Binomial(5, chance), BITS, "z")
    plain(b, s)


def with_a_part(b, by_writing):
    if not by_writing:
        return torch.complex(b * T, 0 * T).real
    out = torch.zeros(N, dtype=torch.complex128)
    torch.view_as_real(out)[:, 0] = b * T
    return out.real


def counted(factor):
    def model():
        c = pyro.sample("c", dist.Normal(0.8, 1.0).expand([2]).to_event(1))
        rate = factor(c) * h.normal("u", 3, scale=0.01).exp()
        observe(dist.Poisson(rate, validate_args=False), torch.zeros(3))

    return h.fit(model, integrate="c")


def with_a_positive_factor():
    c = torch.linspace(-6, 4, 1001)
    weights = (-((c - 0.8) ** 2) / 2 - 3 * c.exp()).softmax(0)
    assert abs(counted(lambda c: c[0].exp()).mean("c")[0] - weights @ c) < 0.05


def as_classes(count):
    def statement(s):
        logits = h.normal("x", count, scale=1.0)
        observe(dist.Categorical(logits=logits.expand(6, count)), torch.arange(6) % 3, "z")

    return statement


CALLS = itertools.count(1)
NEARLY_NORMAL = vb.guides.Mixing(lambda square: -square / 2 - math.log(2 * math.pi) / 2)
HELD = {"integrate": None}
A = sp.csr_matrix(T[:, None].numpy())
CASES = [
    mean("only linear operations", lambda b: b.sinh() * T),
    mean("Fix one of them", lambda b: b * h.normal("c") * T),
    mean("tensor[...] = value", lambda b: assigned(b, True), lambda b: assigned(b, False)),
    mean("in torch operations", lambda b: b.item() * T),
    mean(
        "as_operator(A) @ x",
        lambda b: A @ b[None],
        lambda b: vb.operators.as_operator(A) @ b[None],
    ),
    mean(
        "torch.stack",
        lambda b: torch.tensor([b, b]).mean() * T,
        lambda b: torch.stack([b, b]).mean() * T,
    ),
    mean(
        "Sample every random value as a site",
        lambda b: b * T + torch.randn(()),
        lambda b: b * T + h.normal("c", scale=1e-3),
    ),
    mean(
        "a prior on the real line",
        lambda b: b * T + pyro.sample("c", dist.Beta(2.0, 2.0)).log(),
        lambda b: b * T + h.normal("c", scale=1e-3),
    ),
    likelihood("Or use vb.fit", *[lambda b, s: dist.Normal(b * T, s + 0.1)] * 2),
    likelihood("Or use vb.fit", *[lambda b, s: dist.Poisson((b * T).exp() + 0.5)] * 2, COUNTS),
    likelihood(
        "logits=A @ x",
        lambda b, s: dist.Bernoulli(0.1 * b * T + 0.5),
        lambda b, s: dist.Bernoulli(logits=b * T),
        BITS,
    ),
    likelihood(
        "Use Normal components",
        lambda b, s: mixture((b * T)[:, None] + torch.zeros(2), s, dist.Laplace),
        offset_mixture,
    ),
    likelihood(
        "offsets constant",
        lambda b, s: mixture(torch.stack([b * T, -b * T], -1), s),
        offset_mixture,
    ),
    likelihood(
        "support is fixed",
        lambda b, s: dist.Uniform(b * T - 9, b * T + 9),
        lambda b, s: dist.Normal(b * T, s),
    ),
    rewrite(
        "a prior such as Normal, Laplace",
        lambda b, s: (plain(b, s), pyro.sample("z", dist.Gamma(2.0, 1.0), obs=b)),
        plain,
    ),
    rewrite(
        "scale**2 * C",
        lambda b, s: observe(dist.MultivariateNormal(b * T, s**2 * torch.eye(N) + 0.01)),
        lambda b, s: observe(dist.MultivariateNormal(b * T, s**2 * C)),
        lambda b, s: dist.Normal(0.0, s).log_prob((Y - b * T) @ torch.linalg.cholesky(C.inverse())),
    ),
    rewrite("the scale itself", lambda b, s: plain(b, h.normal("g", scale=0.5).exp()), plain),
    rewrite(
        "Use the centred form",
        lambda b, s: with_effects(b, s, False),
        lambda b, s: with_effects(b, s, True),
        lambda b, s: normal(b, (s**2 + 0.01).sqrt()),
    ),
    rewrite(
        "separate sites",
        lambda b, s: two_scales(b, s, False),
        lambda b, s: two_scales(b, s, True),
        normal,
    ),
    rewrite(
        "Or use vb.fit",
        own_degrees,
        own_degrees,
        lambda b, s: dist.StudentT(5.0, b * T, s).log_prob(Y),
    ),
    rewrite("Or use vb.fit", weighted, weighted, lambda b, s: offset_mixture(b, s).log_prob(Y)),
    rewrite(
        "poutine.mask(mask=seen)",
        lambda b, s: observe(dist.Normal(b * T, s), GAPS),
        under_a_handler,
        masked,
    ),
    rewrite(
        ".mask(seen)",
        lambda b, s: observe(dist.Normal(b * T, s), GAPS),
        lambda b, s: observe(dist.Normal(b * T, s).mask(torch.as_tensor(GAPS).isfinite()), GAPS),
        masked,
    ),
    rewrite(
        "mask those elements",
        lambda b, s: observe(dist.Normal(b * T + torch.where(SEEN, 0, math.inf), s)),
        lambda b, s: observe(dist.Normal(b * T + torch.where(SEEN, 0, math.inf), s).mask(SEEN)),
        masked,
    ),
    rewrite(
        "Mask those elements here too",
        lambda b, s: reads_nan(b, s, True),
        lambda b, s: reads_nan(b, s, SEEN),
        masked,
    ),
    rewrite(
        "Correct or mask",
        lambda b, s: observe(dist.Poisson((b * T).exp()), COUNTS - 0.5 * ~SEEN),
        lambda b, s: observe(dist.Poisson((b * T).exp()).mask(SEEN), COUNTS - 0.5 * ~SEEN),
        lambda b, s: dist.Poisson((b * T).exp()).log_prob(COUNTS) * SEEN,
    ),
    rewrite(
        "Make it constant",
        lambda b, s: observe(dist.Normal(b * T, s).mask(b * T > -9)),
        lambda b, s: observe(dist.Normal(b * T, s).mask(SEEN)),
        masked,
    ),
    rewrite("Reshape so that", lambda b, s: observe(dist.Normal(b * T, s), Y[:, None]), plain),
    rewrite(
        "Drop subsample_size",
        lambda b, s: in_a_plate(b, s, 10),
        lambda b, s: in_a_plate(b, s, None),
    ),
    rewrite(
        "write into a clone",
        lambda b, s: written_later(b, s, False),
        lambda b, s: written_later(b, s, True),
    ),
    rewrite("Pass its data with obs=", labelled, lambda b, s: labelled(b, s, BITS)),
    rewrite(
        "drop obs_mask, and mask",
        lambda b, s: labelled(b, s, BITS, SEEN),
        lambda b, s: observe(
            dist.Normal(
                b * T + observe(dist.Bernoulli(0.5).expand([N]).mask(SEEN), BITS, "k"), s
            ).mask(SEEN),
            Y + BITS,
        ),
        masked,
    ),
    rewrite(
        "State it as a sample site",
        lambda b, s: (plain(b, s), pyro.factor("penalty", -(1 + b**2).log())),
        lambda b, s: (plain(b, s), pyro.sample("penalty", dist.Cauchy(b, 1.0), obs=0)),
        lambda b, s: normal(b, s) - (1 + b**2).log() / N,
    ),
    *(
        rewrite(
            words,
            lambda b, s: joined(
                b, s, lambda z, s: observe(dist.Normal(z, s), torch.view_as_complex(PAIRS))
            ),
            lambda b, s, statement=statement: joined(b, s, statement),
            exact,
        )
        for words, statement, exact in [
            (
                "take torch.view_as_real",
                lambda z, s: observe(dist.Normal(torch.view_as_real(z), s), PAIRS),
                normal,
            ),
            (
                "Use vb.distributions.ComplexNormal",
                lambda z, s: observe(vd.ComplexNormal(z, s), torch.view_as_complex(PAIRS)),
                normal,
            ),
        ]
    ),
    extra(
        "view_as_complex",
        sample(lambda s: vd.ComplexNormal(torch.tensor(0j), 1.0)),
        lambda s: torch.view_as_complex(h.normal("x", 2)),
    ),
    extra(
        "continuous prior such as Horseshoe",
        sample(lambda s: dist.Bernoulli(0.5)),
        lambda s: observe(
            dist.Normal(pyro.sample("x", vd.Horseshoe(0.0, 1.0)), 1.0), torch.tensor(3.0), "z"
        ),
    ),
    extra(
        "fixed bounds",
        sample(lambda s: dist.Uniform(0.0, s)),
        sample(lambda s: dist.Uniform(0.0, 1.0)),
    ),
    extra(
        "Make them constant",
        sample(lambda s: dist.Dirichlet(s * torch.ones(2))),
        sample(lambda s: dist.Dirichlet(2 * torch.ones(2))),
    ),
    extra("location-scale family", field(dist.Exponential(1.0)), field(dist.Laplace(0.0, 1.0))),
    extra("collapsed=False", *[field(vd.Horseshoe(0.0, 1.0))] * 2, None, {"collapsed": True}),
    extra(
        "log-concave family",
        field(vd.Horseshoe(0.0, 1.0)),
        field(dist.Laplace(0.0, 1.0)),
        *[{"collapsed": True}] * 2,
    ),
    extra(
        "Fix one end", between(lambda: pyro.sample("x", dist.HalfNormal(1.0))), between(lambda: 1.0)
    ),
    extra("only the chains", chains(torch.tensor([True, False])), chains(None)),
    extra("only the fields", fields(torch.tensor([True, False])), fields(None)),
    extra("factorize=True", shared_chain, shared_chain, {"factorize": True}),
    extra(
        "a proper prior, or drop",
        sample(lambda s: dist.ImproperUniform(dist.constraints.real, (), ())),
        sample(lambda s: dist.Normal(0.0, 1.0)),
    ),
    extra(
        "a proper prior, or fix",
        sample(lambda s: vd.JeffreysScale()),
        sample(lambda s: dist.HalfNormal(1.0)),
    ),
    extra(
        "widen that prior",
        *(
            lambda s, top=top: observe(
                dist.Uniform(0.0, pyro.sample("x", dist.Uniform(0.0, top))), torch.tensor(3.0), "z"
            )
            for top in (1.0, 9.0)
        ),
    ),
    mean("let a smooth map be linearised", bent, bent, bent),
    rewrite("Make the sites the same", now_and_then, plain),
    rewrite("fix it with pyro.condition", hidden(False), hidden(True)),
    rewrite(
        "Drop any clipping or offset",
        lambda b, s: observe(dist.Normal(sensor("clips")(b), s)),
        lambda b, s: observe(dist.Normal(sensor(None)(b), s).mask(SEEN)),
        masked,
    ),
    mean("Correct it", sensor("adjoint"), sensor(None)),
    mean(
        "pass the function to vb.operators.as_operator",
        sensor("adjoint"),
        lambda b: vb.operators.as_operator(lambda x: x * T, 1) @ b[None],
    ),
    mean(
        "ForwardModel",
        lambda b: torch.tensor(np.asarray(b) * T.numpy()),
        lambda b: vb.operators.ForwardModel(lambda x: x * T.numpy())(b[None]),
    ),
    extra(
        "Fix its value",
        sample(lambda s: dist.Dirichlet(torch.ones(3))),
        sample(lambda s: dist.Dirichlet(torch.ones(3)), obs=torch.ones(3) / 3),
    ),
    mean(
        "Drop factorize=, and give priors",
        *[lambda b: bent(b + h.normal("c", scale=1e-3))] * 2,
        bent,
        refused_options={**LINEARISED, "factorize": True},
    ),
    extra(
        "Draw no random numbers",
        sample(lambda s: dist.LogNormal(torch.randn(()), 1.0)),
        sample(lambda s: dist.LogNormal(0.0, 1.0)),
        *[{"integrate": "x"}] * 2,
    ),
    extra(
        "Keep them the same",
        of_a_grid(lambda width: 2 + int(width > 1.2)),
        of_a_grid(lambda width: 3),
        None,
        {"integrate": "width"},
    ),
    extra("angles for a direction", direction(False), direction(True), {"integrate": "x"}, HELD),
    extra(
        "LKJCholesky and scales",
        sample(lambda s: dist.Wishart(3.0, torch.eye(2))),
        covariance_by_its_root,
        None,
        HELD,
    ),
    extra("Fix or share some", ranges(20), ranges(1), None, HELD),
    extra(
        "Name only a few",
        *[lambda s: h.normal("x", 40)] * 2,
        {"integrate": "s"},
        {"integrate": "x"},
    ),
    likelihood(
        "Drop factorize=, bounds=",
        *[lambda b, s: dist.Bernoulli(logits=b * T)] * 2,
        BITS,
        {"propagate": True, "bounds": {"b": (0.0, None)}},
    ),
    extra(
        "Integrate it",
        *[local_scales(True)] * 2,
        {"propagate": True, "integrate": "tau"},
        {"propagate": True},
    ),
    extra(
        "multiply by it instead",
        local_scales(True),
        local_scales(False),
        *[{"propagate": True}] * 2,
    ),
    extra(
        "Sample a Normal site, and take its exp",
        in_a_mean(
            dist.TransformedDistribution(dist.Normal(0.0, 1.0), dist.transforms.ExpTransform())
        ),
        in_a_mean(dist.Normal(0.0, 1.0), torch.exp),
        None,
        LINEARISED,
    ),
    rewrite("Compute the map from the data", correlated(True), correlated(False)),
    likelihood(
        "Use a supported one", lambda b, s: Homemade(b * T, s), lambda b, s: dist.Normal(b * T, s)
    ),
    rewrite(
        "add a rule with vb.register_fragment", lambda b, s: observe(Homemade(b * T, s)), registered
    ),
    rewrite(
        "as a diagonal matrix",
        lambda b, s: observe(dist.MultivariateNormal(b * T, s**2 * torch.eye(N) + 0.01)),
        lambda b, s: observe(dist.MultivariateNormal(b * T, s**2 * torch.eye(N))),
    ),
    likelihood(
        "Use StudentT noise",
        lambda b, s: mixture(bent(b)[:, None] + torch.zeros(2), s),
        lambda b, s: dist.StudentT(30.0, bent(b), s),
        refused_options=LINEARISED,
    ),
    extra(
        "Write it as the exp",
        in_its_own_scale(lambda c: 1 + c.square()),
        in_its_own_scale(torch.exp),
    ),
    likelihood(
        "Integrate an unknown that enters there",
        *[lambda b, s: dist.Normal(b * T, s * (b * T.flip(0) / 9).exp())] * 2,
    ),
    extra(
        "Give it a fixed value",
        lambda s: observe(vd.TruncatedNormal(h.normal("x"), 1.0, 1.0, 2.0), torch.tensor(1.5), "z"),
        lambda s: observe(vd.TruncatedNormal(0.0, 1.0, 1.0, 2.0), torch.tensor(1.5), "z"),
    ),
    rewrite(
        "Give those sites fixed values",
        lambda b, s: (plain(b, s), pyro.factor("penalty", -(s + 1) * b**2)),
        lambda b, s: (plain(b, s), pyro.factor("penalty", -2 * b**2)),
        lambda b, s: normal(b, s) - 2 * b**2 / N,
    ),
    rewrite(
        "such as BetaBinomial",
        each_own_chance,
        beside(lambda s: observe(dist.BetaBinomial(2.0, 2.0, 5).expand([N]), BITS, "z")),
    ),
    mean(
        "Join real and imaginary parts",
        lambda b: with_a_part(b, True),
        lambda b: with_a_part(b, False),
    ),
    mean(
        "Keep to linear operations on complex",
        lambda b: torch.complex(b * T, T).abs(),
        lambda b: (1j * torch.complex(b * T, T)).imag,
    ),
    rewrite(
        "Keep a site that sets a scale out",
        lambda b, s: observe(dist.Normal(bent(b * s), s)),
        lambda b, s: observe(dist.Normal(bent(b), s)),
        lambda b, s: dist.Normal(bent(b), s).log_prob(Y),
        refused_options=LINEARISED,
    ),
    mean(
        "Write a smooth form of it",
        lambda b: (b * T > 0).double() * 4,
        lambda b: 20 * (b * T / 5).sigmoid() - 10,
        lambda b: 20 * (b * T / 5).sigmoid() - 10,
        None,
        LINEARISED,
    ),
    *(
        extra(
            words,
            in_a_mean(dist.Normal(-1.0, 1.0)),
            rewritten,
            options,
            LINEARISED,
        )
        for words, rewritten, options in [
            (
                "give the unknowns a positive prior",
                in_a_mean(dist.LogNormal(0.0, 0.5)),
                None,
            ),
            (
                "take their exp",
                in_a_mean(dist.Normal(-1.0, 1.0), torch.exp),
                None,
            ),
            (
                "Or pass a valid start",
                in_a_mean(dist.Normal(-1.0, 1.0)),
                {"init": {"x": torch.ones(N)}},
            ),
        ]
    ),
    *slow(
        Advice(
            "Keep what multiplies", lambda: counted(lambda c: c[0] * c[1]), with_a_positive_factor
        )
    ),
    rewrite(
        "Leave the site out",
        lambda b, s: (plain(b, s), pyro.factor("idle", (b - b).cos())),
        plain,
        refused_options=LINEARISED,
    ),
    extra("Let each datum depend on a few", as_classes(50), as_classes(3), None, LINEARISED),
    extra(
        "If Pyro itself can run this model",
        lambda s: pyro.sample(
            "z", catalogue.BUILDERS["LinearHMM"](h.normal("x", 3)), obs=torch.ones(4, 3)
        ),
        lambda s: observe(dist.Normal(h.normal("x", 3).expand(4, 3), 1.0), torch.ones(4, 3), "z"),
    ),
    extra(
        "use pyro.deterministic",
        sample(lambda s: dist.Delta(2 * s)),
        lambda s: pyro.deterministic("x", 2 * s),
    ),
    extra(
        "a continuous prior",
        sample(lambda s: dist.Delta(torch.tensor(1.0))),
        sample(lambda s: dist.Normal(1.0, 0.1)),
    ),
]
