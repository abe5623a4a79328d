"""The advice to make another call: to another entry point, with other options, or in parts."""

import json
import tempfile
from functools import cache, partial
from pathlib import Path
from unittest import mock

import numpy as np
import pyro
import pyro.contrib.gp as gp
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import NUTS, SVI, Trace_ELBO
from pyro.infer.autoguide import AutoGuideList, AutoNormal
from scipy import ndimage, signal

import pyro_vbinv as vb
from pyro_vbinv import _thresholds as thresholds
from tests import helpers as h
from tests.advice import ranks
from tests.advice.case import (
    BITS,
    GAPS,
    LOGISTIC,
    PLAIN,
    SEEN,
    Advice,
    N,
    T,
    Y,
    alternatives,
    as_model,
    assert_right,
    assert_roughly_right,
    best,
    logistic,
    masked,
    normal,
    observe,
    slow,
    thoroughly,
)
from tests.fitting.test_distributed import launch


def student(b, s):
    return dist.StudentT(30.0, b * T, s).log_prob(Y)


def by_kernel(kind):
    kernel = kind(LOGISTIC, vb.AutoConjugate(LOGISTIC))
    assert_roughly_right(h.run_chain(kernel, draws=150, warmup=20), logistic)


def of_samplers():
    def gibbs():
        return h.run_chain(vb.Gibbs(LOGISTIC))

    def from_a_point():
        h.run_chain(vb.IndependenceMH(LOGISTIC, vb.AutoConjugate(LOGISTIC, point_estimate=["s"])))

    words = "Use vb.GuidedNUTS or vb.IndependenceMH"
    return [
        *slow(Advice(words, gibbs, partial(by_kernel, vb.GuidedNUTS))),
        Advice(words, gibbs, partial(by_kernel, vb.IndependenceMH)),
        Advice("without point_estimate=", from_a_point, partial(by_kernel, vb.IndependenceMH)),
    ]


def batched(rows, form):
    s, b = pyro.sample("s", dist.LogNormal(0.0, 0.5)), pyro.sample("b", dist.Normal(0.0, 2.0))
    with pyro.plate("n", len(rows)):
        mean = b * T[rows]
        fn = {
            "effects": lambda: dist.Normal(pyro.sample("u", dist.Normal(mean, s)), 1e-3),
            "normal": lambda: dist.Normal(mean, s),
            "explicit": lambda: dist.Normal(
                mean, s * pyro.sample("v", dist.Gamma(15.0, 15.0)).rsqrt()
            ),
            "marginal": lambda: dist.StudentT(30.0, mean, s),
            "learned tails": lambda: dist.StudentT(30.0 + s, mean, s),
            "bent": lambda: dist.Normal(20 * (mean / 20).sinh(), s),
        }[form]()
        pyro.sample("y", fn, obs=Y[rows])


def stream(form, **options):
    online = vb.OnlineCAVI(batched, vb.AutoConjugate(batched), **options)
    return [online.update(rows, form) for rows in torch.arange(N).split(40)][-1]


def at_once(form, exact):
    assert_right(h.fit(batched, torch.arange(N), form), exact)


def of_streams():
    def exactly():
        assert_right(stream("normal"))

    def approximately():
        assert_right(stream("marginal", approximate=True), student, 0.2)

    def subsampled(b, s):
        with pyro.plate("n", N, subsample_size=10) as rows:
            pyro.sample("y", dist.Normal(b * T[rows], s), obs=Y[rows])

    def with_new_data():
        svi = SVI(batched, vb.AutoConjugate(batched), pyro.optim.Adam({}), Trace_ELBO())
        for rows in torch.arange(N).split(40):
            svi.step(rows, "normal")

    def with_all_data():
        guide = vb.AutoConjugate(batched)
        svi = SVI(batched, guide, pyro.optim.Adam({}), Trace_ELBO())
        for _ in range(2):
            svi.step(torch.arange(N), "normal")
        assert_right(vb.CAVI(batched, guide, progress=False).posterior())

    return [
        Advice("in its marginal form", partial(stream, "effects"), exactly),
        Advice("in its marginal form", partial(stream, "explicit"), approximately),
        *alternatives(
            partial(stream, "marginal"),
            {"Use Normal noise": exactly, "pass approximate=True": approximately},
        ),
        *alternatives(
            partial(stream, "learned tails"),
            {
                "Fix its hyperparameters": approximately,
                "use Normal noise": exactly,
                "fit all data with CAVI": partial(at_once, "learned tails", student),
            },
        ),
        Advice("Fit them all at once", partial(stream, "bent"), partial(at_once, "bent", normal)),
        Advice("pass batches to OnlineCAVI", lambda: h.fit(as_model(subsampled)), exactly),
        *alternatives(
            with_new_data,
            {"For minibatches use": exactly, "pass all the data in every step": with_all_data},
        ),
    ]


@cache
def on_two_ranks():
    with tempfile.TemporaryDirectory() as folder:
        ends = launch(folder, "advice", ranks)
        assert [code for _, code in ends] == [0, 0], ends
        return json.loads(Path(folder, "0.json").read_text())


def of_processes():
    def refusal(form):
        return lambda: on_two_ranks()[form]

    def spread(form):
        def followed():
            mean, std = on_two_ranks()[form]
            assert_right({"b": mean + std * torch.tensor([-1.0, 0.0, 1.0])})

        return followed

    def alone(form):
        return lambda: assert_right(h.fit(ranks.model_of(form, torch.arange(N))))

    return slow(
        Advice("Integrate it out into the noise", refusal("own effects"), spread("plain")),
        Advice("Make them the same everywhere", refusal("uneven"), spread("even")),
        Advice("fit all data in one process with CAVI", refusal("uneven"), alone("uneven")),
        Advice("Fit all data in one process with CAVI", refusal("bounded"), alone("bounded")),
    )


def with_shares(offset):
    """A model that only chains can answer, as its 40 shares have no closed form."""

    def body(b, s):
        pyro.sample("shares", dist.Dirichlet(torch.full((40,), 5.0)))
        observe(dist.Normal(b * T + 1e-4 * offset(), s))

    return as_model(body)


def of_the_last_resort():
    model = with_shares(lambda: 0.0)

    def as_too_large(call, *efforts, **options):
        with mock.patch.dict(thresholds.SAMPLED_SIZE, dict.fromkeys(efforts, 10)):
            return call(model, **options)

    def by_svi():
        guide = AutoNormal(model)
        rate = pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.992})
        svi = SVI(model, guide, rate, Trace_ELBO())
        for _ in range(500):
            svi.step()
        assert_roughly_right({"b": torch.stack([guide()["b"].detach() for _ in range(300)])})

    def by_nuts():
        assert_roughly_right(h.run_chain(NUTS(model, max_tree_depth=4), draws=150, warmup=60))

    return slow(
        Advice(
            "Give those priors",
            lambda: best(with_shares(lambda: pyro.param("c", torch.zeros(())))),
            lambda: assert_right(best(with_shares(lambda: h.normal("c", scale=1.0)))),
        ),
        Advice(
            'Use effort="thorough"',
            partial(as_too_large, best, "normal"),
            lambda: assert_right(as_too_large(thoroughly, "normal")),
        ),
        *alternatives(
            partial(as_too_large, best, "normal", "thorough"),
            {"Use Pyro's NUTS": by_nuts, "its SVI": by_svi},
        ),
        Advice("Or use Pyro's SVI", partial(as_too_large, h.fit, "normal"), by_svi),
    )


def of_guides():
    def model():
        PLAIN()
        observe(dist.Normal(h.normal("m"), 1.0), torch.ones(()), "z")

    def in_a_list(*ours):
        guide = AutoGuideList(model)
        guide.append(vb.AutoConjugate(poutine.block(model, expose=ours)))
        guide.append(AutoNormal(poutine.block(model, hide=ours)))
        SVI(model, guide, pyro.optim.Adam({}), Trace_ELBO()).step()
        return {"b": torch.stack([guide()["b"] for _ in range(150)])}

    def by_loss(loss):
        guide = vb.AutoConjugate(PLAIN)
        SVI(PLAIN, guide, pyro.optim.Adam({}), loss()).step()
        return vb.CAVI(PLAIN, guide, progress=False).posterior()

    def fitted_first():
        guide = h.fitted(PLAIN)[0]
        assert_roughly_right({"b": torch.stack([guide()["b"] for _ in range(150)])})

    return [
        *alternatives(
            partial(in_a_list, "b"),
            {
                "Give this guide the whole model": lambda: assert_right(h.fit(model)),
                "all sites that share data": lambda: assert_roughly_right(in_a_list("b", "s")),
            },
        ),
        Advice(
            "Use Trace_ELBO in place of",
            partial(by_loss, pyro.infer.JitTrace_ELBO),
            lambda: assert_right(by_loss(Trace_ELBO)),
        ),
        Advice("Fit it to your data", lambda: vb.AutoConjugate(PLAIN)(), fitted_first),
    ]


def of_processes_in_contrib():
    times = torch.linspace(0, 3, 12, dtype=torch.float64)
    y = times.sin()
    kernel = (-((times[:, None] - times) ** 2) / 2).exp() + 1e-4 * torch.eye(12)

    def variational():
        h.fit(gp.models.VariationalGP(times, y, gp.kernels.RBF(1), gp.likelihoods.Gaussian()).model)

    def by_hand():
        def model():
            f = pyro.sample("f", dist.MultivariateNormal(torch.zeros(12), kernel))
            observe(dist.Normal(f, 0.1), y)

        exact = kernel @ torch.linalg.solve(kernel + 0.01 * torch.eye(12), y)
        h.assert_near(h.fit(model).mean("f"), exact, 1e-4)

    def by_regression():
        noisy = y + 0.1 * vb.operators.fixed_noise(12)
        regression = gp.models.GPRegression(times, noisy, gp.kernels.RBF(1))
        regression.noise = pyro.nn.PyroSample(dist.LogNormal(-4.0, 1.0))
        assert 0.003 < h.fit(regression.model).mean("noise") < 0.04

    return alternatives(
        variational,
        {"Sample the process as a": by_hand, "under normal noise use GPRegression": by_regression},
    )


def of_operators():
    def through(function, mask=True, offset=0.0):
        K = vb.operators.as_operator(function, 1)
        return h.fit(
            as_model(
                lambda b, s: observe(dist.Normal(K @ b[None] + offset, s).mask(mask), Y + offset)
            )
        )

    def regression(*mask):
        model = vb.models.SparseRegression(prior="normal", scale=2.0, intercept=False)
        return h.fit(model, T[:, None], GAPS, *mask)

    return [
        Advice(
            "Move any constant offset",
            partial(through, lambda b: b * T + 1),
            lambda: assert_right(through(lambda b: b * T, offset=1.0)),
        ),
        Advice(
            "drop any clipping, and mask",
            partial(through, lambda b: (b * T).clamp(max=99)),
            lambda: assert_right(through(lambda b: b * T, SEEN), masked),
        ),
        Advice(
            "mask=torch.as_tensor(y).isfinite()",
            regression,
            lambda: assert_right(regression(torch.as_tensor(GAPS).isfinite()), masked, name="beta"),
        ),
    ]


def of_centres():
    """The blur of an impulse must peak where the user means it to."""
    spot = np.exp(-0.5 * np.arange(-4.0, 5.0) ** 2)
    wrapped, shifted, even = np.fft.ifftshift(spot), np.roll(spot, 2), np.array([1.0, 2, 2, 1])

    def blur(psf, **options):
        return vb.operators.Convolution(psf, 21, **options) @ torch.eye(21)[10]

    def peaks_at(place, psf, **options):
        def followed():
            assert blur(psf, **options).argmax() == place

        return followed

    def is_as(convolve, center):
        return lambda: h.assert_near(blur(even, center=center), convolve(np.eye(21)[10]), 1e-12)

    return [
        *alternatives(
            partial(blur, wrapped),
            {
                "Pass np.fft.fftshift(psf)": peaks_at(10, np.fft.fftshift(wrapped)),
                "state center=": peaks_at(10, wrapped, center=0),
            },
        ),
        *alternatives(
            partial(blur, shifted),
            {
                "State center={}": peaks_at(10, shifted, center=6),
                "center={} if the shift is meant": peaks_at(12, shifted, center=4),
            },
        ),
        *alternatives(
            partial(blur, even),
            {
                "as scipy.ndimage takes it": is_as(lambda x: ndimage.convolve(x, even), 2),
                "as scipy.signal does": is_as(lambda x: signal.convolve(x, even, "same"), 1),
            },
        ),
    ]


def of_posteriors():
    def binary(y=None):
        z = pyro.sample("b", dist.Normal(0.0, 2.0)) * T
        pyro.sample("y", dist.Bernoulli(logits=z).to_event(1), obs=y)

    def predictive():
        guide = h.fitted(binary, BITS)[0]
        assert_roughly_right(
            pyro.infer.Predictive(binary, guide=guide, num_samples=150)(), logistic
        )

    def after_a_change(again=False, **options):
        pytest.importorskip("arviz")
        y = Y + 1
        posterior = h.fit(model := as_model(lambda b, s: observe(dist.Normal(b * T, s), y)))
        y -= 1
        return (h.fit(model) if again else posterior).to_arviz(150, **options)

    def with_a_new_fit():
        assert_roughly_right({"b": torch.tensor(after_a_change(True).posterior["b"].values[0])})

    def without_likelihood():
        assert after_a_change(log_likelihood=False).posterior["b"].shape == (1, 150)

    return [
        Advice(
            "Use pyro.infer.Predictive", lambda: h.fit(binary, BITS).predict(binary), predictive
        ),
        *alternatives(
            after_a_change,
            {"Fit again": with_a_new_fit, "pass log_likelihood=False": without_likelihood},
        ),
    ]


def within(gib, call, *args, **options):
    with mock.patch("pyro_vbinv.solvers._memory.budget", lambda: gib * 2**30):
        return call(*args, **options)


def of_memory():
    blur = vb.operators.GaussianBlur((40, 40), 1.0, 2)
    y = blur @ vb.problems.shepp_logan((40, 40)).double()

    def picture():
        observe(dist.Normal(blur @ h.normal("x", 40, 40, scale=0.3), 0.05), y)

    def by_solver(solver, gib):
        def followed():
            found = within(gib, h.fit, picture, solver=solver)
            h.assert_near(found.mean("x"), h.fit(picture).mean("x"), 1e-3)

        return followed

    tiny = 9000 / 2**30  # This is room for half of the regression's rows.
    return [
        *slow(
            *alternatives(
                partial(within, 0.05, h.fit, picture, solver="dense"),
                {
                    'Use solver="iterative"': by_solver("iterative", 0.05),
                    'solver="auto" to get': by_solver("auto", 0.05),
                },
            ),
            Advice(
                "Use fewer probes",
                partial(within, 0.005, h.fit, picture, solver=vb.solvers.Iterative(probes=2048)),
                by_solver(vb.solvers.Iterative(probes=4), 0.005),
            ),
        ),
        *alternatives(
            partial(within, tiny, h.fit, batched, torch.arange(N), "normal"),
            {
                "Use fewer data or unknowns": lambda: assert_right(within(tiny, stream, "normal")),
                "allow more memory": partial(within, 1.0, at_once, "normal", normal),
            },
        ),
    ]


CASES = [
    *of_samplers(),
    *of_streams(),
    *of_processes(),
    *of_the_last_resort(),
    *of_guides(),
    *of_processes_in_contrib(),
    *of_operators(),
    *of_centres(),
    *of_posteriors(),
    *of_memory(),
]
