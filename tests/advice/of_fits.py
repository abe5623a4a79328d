"""The advice of diagnostics and summaries on a fit's method. Followed, it leaves no warning."""

from functools import partial, reduce
from unittest import mock

import pyro
import pyro.distributions as dist
import torch

import pyro_vbinv as vb
from pyro_vbinv import _thresholds as thresholds
from pyro_vbinv import distributions as vd
from pyro_vbinv.engine import RunOptions
from pyro_vbinv.engine.iteration._propagation import Propagation
from pyro_vbinv.operators import fixed_noise as noise
from tests import helpers as h
from tests.advice.case import (
    LOGISTIC,
    PLAIN,
    Advice,
    N,
    T,
    Y,
    alternatives,
    as_model,
    assert_covers,
    assert_right,
    assert_roughly_right,
    best,
    logistic,
    moments,
    observe,
    quietly,
    sampled,
    slow,
    thoroughly,
)
from tests.engine import test_diagnostics as faults


def unchecked(model, **options):
    with h.without_check():
        return best(model, **options)


def assert_as_on(grid, logs, result, name, tolerance=0.15):
    """A site's elements have the mean and the std of the log density that is given on a grid."""
    weights = logs.softmax(0)
    spread = (weights @ (grid - weights @ grid) ** 2).sqrt()
    mean, std = moments(result, name)
    assert (mean - weights @ grid).abs().max() < tolerance * spread
    assert (std / spread - 1).abs().max() < tolerance


def of_sweeps():
    def cavi(**options):
        return vb.CAVI(PLAIN, vb.AutoConjugate(PLAIN), progress=False, **options)

    def stepped():
        (fit := cavi()).step()
        return fit

    def run_again():
        fit = cavi(max_iter=3)
        assert not quietly(fit.run).converged
        assert_right(fit.run())

    def cut_short():
        with mock.patch("pyro_vbinv.fitting._best.RunOptions", partial(RunOptions, max_iter=2)):
            return best(PLAIN, effort="quick")

    def longer():
        assert_right(cavi(max_iter=100).run())

    def ranked(**options):
        idle = as_model(lambda b, s: observe(dist.Normal(0 * b * T, s)))
        return vb.rank_models([quietly(h.fit, model, **options) for model in (idle, PLAIN)])

    def large_differences_hold():
        rough, exact = quietly(ranked, max_iter=2), ranked()
        assert rough.best == exact.best and exact.probability[exact.best] > 0.999

    return [
        *alternatives(
            lambda: cavi(max_iter=2).run(), {"Raise max_iter": longer, "Or call run()": run_again}
        ),
        Advice("Call run()", lambda: stepped().posterior(), lambda: assert_right(stepped().run())),
        Advice("Fit it with vb.CAVI and a higher max_iter", cut_short, longer),
        Advice("Trust only large differences", partial(ranked, max_iter=2), large_differences_hold),
    ]


def groups(y):
    tau = pyro.sample("tau", dist.HalfNormal(1.0))
    u = h.normal("u", 20, scale=tau)
    observe(dist.Normal(u[:, None].expand(y.shape), 1.0), y)


def assert_group_scale(result, y, tolerance=0.15):
    tau = torch.linspace(1e-3, 4, 2000)
    spread = (tau**2 + 1 / y.shape[1]).sqrt()[:, None]
    logs = dist.Normal(0.0, spread).log_prob(y.mean(1)).sum(1) - tau**2 / 2
    assert_as_on(tau, logs, result, "tau", tolerance)


def of_scales():
    y = 1.1 * noise(20, 1) / noise(20).square().mean().sqrt()
    more = torch.cat([y, 0.5 * y + noise(20, 60, seed=1)], 1)

    def stream(*batches):
        online = vb.OnlineCAVI(groups, vb.AutoConjugate(groups))
        *earlier, last = batches
        for batch in earlier:
            quietly(online.update, batch)
        return online.update(last)

    def by(call, **options):
        return lambda: assert_group_scale(call(groups, y, **options), y)

    def too_costly():
        with mock.patch.object(thresholds, "INTEGRATION_FLOPS", 0.0):
            return unchecked(partial(groups, y))

    even = torch.linspace(-0.5, 0.5, 20, dtype=torch.float64)[:, None]

    def with_scale(scale):
        return lambda: observe(dist.Normal(scale() * h.normal("u", 20, 1, scale=1.0), 1.0), even)

    as_site = with_scale(lambda: pyro.sample("tau", dist.HalfNormal(1.0)))
    as_param = with_scale(lambda: pyro.param("tau", torch.ones(()), dist.constraints.positive))

    def integrated():
        assert_group_scale(best(as_site), even)

    return [
        Advice("Use vb.fit, which integrates it", partial(h.fit, groups, y), by(best)),
        Advice('Drop effort="quick"', partial(best, groups, y, effort="quick"), by(best)),
        Advice("Integrate it with AutoConjugate", too_costly, by(h.fit, integrate="tau")),
        *slow(Advice("check the fit with vb.sample", too_costly, by(sampled))),
        *alternatives(
            partial(stream, y),
            {
                "Pass more batches": lambda: assert_group_scale(stream(y, more[:, 1:]), more, 0.3),
                "give all the data at once to vb.fit": by(best),
            },
        ),
        Advice(
            "Drop its point estimate",
            partial(h.fit, as_site, point_estimate="tau", tol=1e-3),
            integrated,
        ),
        Advice("Sample it from a prior", partial(best, as_param), integrated),
    ]


def squares(count, centre=0.01, width=1.0):
    """Each unknown has two peaks, unless its prior rules one out."""

    def model():
        x = pyro.sample("x", dist.Normal(torch.full((count,), centre), width).to_event(1))
        observe(dist.Normal(x.square(), 0.1), torch.ones(count))

    return model


def saturating(count, level, width=1.5, link=lambda x: (3 * x).tanh()):
    """Return a model of unknowns that are seen through a link, and a test of their posterior."""

    def model():
        x = h.normal("x", count, scale=width)
        observe(dist.Normal(link(x), level), torch.full((count,), 0.5))

    def assert_posterior(result):
        x = torch.linspace(-8, 8, 8001)
        logs = -((x / width) ** 2) / 2 - ((link(x) - 0.5) / level) ** 2 / 2
        assert_as_on(x, logs, result, "x", 0.2)

    return model, assert_posterior


def is_right(call, problem, **options):
    model, assert_posterior = problem
    return lambda: assert_posterior(call(model, **options))


def of_peaks():
    sharp = squares(10, width=3.0)

    def on_one_side():
        x = torch.linspace(0, 2, 2001)
        logs = -(((x - 1) / 0.2) ** 2) / 2 - ((x**2 - 1) / 0.1) ** 2 / 2
        assert_as_on(x, logs, best(squares(10, 1.0, 0.2)), "x")

    def starts():
        inits = [{"x": sign * torch.ones(10)} for sign in (1, -1)]
        return vb.MultiStart(sharp, vb.AutoConjugate(sharp), starts=inits, progress=False).run()

    def both_are_listed():
        optima = quietly(starts)
        assert len(optima.posteriors) == 2 < len(str(optima).splitlines())

    def spread_has_both():
        low, high = quietly(starts).spread("x")
        assert low.max() < -0.9 and high.min() > 0.9

    return slow(
        *alternatives(
            partial(unchecked, sharp),
            {"Rule it out with the prior": on_one_side, "compare the optima": both_are_listed},
        ),
        Advice("Rule all but one out", partial(best, squares(8)), on_one_side),
        *alternatives(
            starts, {"Print the result": both_are_listed, "call its spread()": spread_has_both}
        ),
    )


def of_maps():
    problem = saturating(10, 0.6)
    return alternatives(
        partial(h.fit, problem[0]),
        {
            "Give them a tighter or a smoother prior": is_right(h.fit, saturating(10, 0.6, 0.05)),
            "write the model in unknowns": is_right(h.fit, saturating(10, 0.6, 0.7, lambda x: x)),
            "Check the fit with vb.sample": is_right(sampled, problem, num_samples=4000),
        },
    )


def of_tails():
    X, truth = noise(40, 5), torch.tensor([2.0, -1.5, 0, 0, 0])
    y = X @ truth.double() + 0.5 * noise(40, seed=1)

    def regression(layers):
        def model():
            prior = vd.Horseshoe(torch.zeros(5), 1.0)
            if layers:
                local = dist.HalfCauchy(torch.ones(5)).to_event(1)
                prior = dist.Normal(0.0, reduce(torch.mul, [pyro.sample(n, local) for n in layers]))
            observe(dist.Normal(X @ pyro.sample("beta", prior.to_event(1)), 0.5), y)

        return model

    def covers(call, model):
        return lambda: assert_covers(call(model), "beta", truth)

    def without_propagation(call):
        def made(model):
            with mock.patch.object(Propagation, "_damped_step", faults.never_settle):
                return call(model)

        return made

    K, picture, blurred = vb.problems.blurred(vb.problems.shepp_logan((12, 12)), 0.8, 0.02)

    def field(base):
        def model():
            x = pyro.sample("x", vd.MarkovField(vb.operators.Differences((12, 12)), base, 0.1))
            observe(dist.Normal(K @ x, 0.02), blurred)

        return model

    def by_gibbs():
        draws = h.run_chain(vb.Gibbs(faults.close_spikes), draws=400).get_samples()
        assert_covers({"total": draws["x"].sum(1)}, "total", 1.5)

    return slow(
        *alternatives(
            partial(unchecked, regression("ab")),
            {
                "Write one local scale": covers(unchecked, regression("a")),
                "a marginal family such as Horseshoe": covers(unchecked, regression("")),
                "Check the fit with vb.sample": covers(sampled, regression("ab")),
            },
        ),
        Advice(
            "Give the field a lighter tail",
            partial(unchecked, field(dist.StudentT(3.0, 0.0, 1.0))),
            lambda: assert_covers(unchecked(field(dist.Laplace(0.0, 1.0))), "x", picture),
        ),
        Advice(
            "Check the fit with vb.sample",
            partial(without_propagation(unchecked), regression("")),
            covers(without_propagation(sampled), regression("")),
        ),
        Advice("Check the fit with vb.Gibbs", partial(best, faults.close_spikes), by_gibbs),
    )


def of_integrations():
    def ring(centre, width):
        def model():
            a = pyro.sample("a", dist.Normal(torch.tensor(centre), width).to_event(1))
            observe(dist.Normal(a.square().sum(), 0.002), torch.tensor(1.0))

        return model

    def on_an_arc():
        posterior = h.fit(ring([1.0, 0.0], 0.02), integrate="a")
        assert abs(posterior.std("a")[1] / 0.02 - 1) < 0.1

    def indefinite(width):
        def model():
            r = h.normal("r", 2, scale=width)
            root = torch.linalg.cholesky(torch.eye(2) + r.sum() * (1 - torch.eye(2)))
            observe(dist.Normal(root @ h.normal("z", 2, scale=1.0), 1.0), torch.ones(2))

        return h.fit(model, integrate="r")

    def near_the_prior():
        assert (indefinite(0.1).std("r") / 0.1 - 1).abs().max() < 0.1

    return slow(
        Advice(
            "Give those sites more informative priors",
            partial(h.fit, ring([0.0, 0.0], 1.0), integrate="a"),
            on_an_arc,
        ),
        Advice("Keep their priors away from such values", partial(indefinite, 1.0), near_the_prior),
    )


def on_a_budget(call, *args, **options):
    """Make a call whose check has so little to spend that it cannot settle a hard model."""
    with mock.patch.dict(thresholds.CHECK_FLOPS, normal=1e9):
        return call(*args, **options)


def of_checks():
    hard = saturating(45, 0.3)
    tighter = saturating(45, 0.3, 0.1)
    bits = (3 * noise(12, 1) + noise(12, 4, seed=1) > 0).double()

    def weak():
        effects = h.normal("u", 12, 1, scale=pyro.sample("sd", dist.LogNormal(1.0, 0.3)))
        observe(dist.Bernoulli(logits=effects + h.normal("b", scale=1e-3) * torch.arange(4)), bits)

    def has_the_exact_scale(call):
        def followed():
            sd, z = torch.linspace(0.5, 14, 300), torch.linspace(-5, 5, 201)
            by_group = dist.Bernoulli(logits=(sd[:, None] * z)[..., None, None]).log_prob(bits)
            logs = (by_group.sum(3) - z[:, None] ** 2 / 2).logsumexp(1).sum(1)
            assert_as_on(sd, logs + dist.LogNormal(1.0, 0.3).log_prob(sd), call(weak), "sd")

        return followed

    def too_large_for_normal(call, model):
        with mock.patch.dict(thresholds.CHECKED_SIZE, normal=10):
            return call(model)

    def thorough_on_a_budget():
        with mock.patch.dict(thresholds.CHECK_FLOPS, thorough=1e9):
            return best(hard[0], effort="thorough")

    def broken():
        with mock.patch("pyro_vbinv.chains._check.survey", side_effect=FloatingPointError):
            return best(LOGISTIC)

    def by_nuts():
        draws = h.run_chain(pyro.infer.NUTS(LOGISTIC), draws=150, warmup=50)
        assert_roughly_right(draws, logistic)

    def is_checked(call, **options):
        return lambda: assert_right(call(LOGISTIC, **options), logistic, 0.15)

    longer = is_right(sampled, hard, num_samples=4000)
    return slow(
        *alternatives(
            partial(on_a_budget, best, hard[0]),
            {
                "Use tighter priors": is_right(partial(on_a_budget, best), tighter),
                'effort="thorough"': is_right(partial(on_a_budget, thoroughly), hard),
            },
        ),
        Advice("run longer chains with vb.sample", thorough_on_a_budget, longer),
        *alternatives(
            partial(sampled, hard[0], num_samples=16),
            {"Raise num_samples": longer, "use tighter priors": is_right(sampled, tighter)},
        ),
        Advice("Compare the fit with Pyro's NUTS", broken, by_nuts),
        Advice(
            "For one, drop that option", partial(best, LOGISTIC, effort="quick"), is_checked(best)
        ),
        Advice("For chains of any size", partial(unchecked, LOGISTIC), is_checked(sampled)),
        *alternatives(
            partial(too_large_for_normal, best, weak),
            {
                'Use effort="thorough"': has_the_exact_scale(
                    partial(too_large_for_normal, thoroughly)
                ),
                "vb.sample": has_the_exact_scale(sampled),
            },
        ),
        Advice(
            "Check the fit with vb.sample",
            partial(unchecked, weak, effort="thorough"),
            has_the_exact_scale(sampled),
        ),
    )


def of_comparisons():
    def compared(length):
        posterior = h.fit(PLAIN)
        return vb.compare(posterior, {"b": posterior.sample(length)["b"].repeat_interleave(5)})

    def longer():
        assert abs(compared(1000).std_ratio["b"] - 1) < 0.1

    return [Advice("Run it longer", partial(compared, 20), longer)]


def of_batches():
    def stream(body, splits=40):
        def model(t, y):
            as_model(partial(body, t, y))()

        online = vb.OnlineCAVI(model, vb.AutoConjugate(model))
        return [online.update(T[rows], Y[rows]) for rows in torch.arange(N).split(splits)][-1]

    def with_effects(count):
        def body(t, y, b, s):
            effects = h.normal("u", count(y), scale=1e-3) if count else 0.0
            observe(dist.Normal(b * t + effects, s), y)

        return body

    def with_penalty(t, y, b, s):
        pyro.sample("small", dist.Normal(b, 2.0), obs=torch.zeros(()))
        observe(dist.Normal(b * t, s), y)

    def as_it_should(body):
        return lambda: assert_right(stream(body))

    return [
        *alternatives(
            partial(stream, with_effects(len)),
            {
                "If each row has its own": as_it_should(with_effects(None)),
                "If they are shared": as_it_should(with_effects(lambda y: 40)),
            },
        ),
        Advice(
            "If they state a penalty",
            partial(stream, with_penalty),
            as_it_should(with_effects(None)),
        ),
    ]


CASES = [
    *of_sweeps(),
    *of_scales(),
    *of_peaks(),
    *of_maps(),
    *of_tails(),
    *of_integrations(),
    *of_checks(),
    *of_comparisons(),
    *of_batches(),
]
