"""The advice on models that miss their data, most of which are of pictures."""

from functools import partial

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from scipy import signal

import pyro_vbinv as vb
from pyro_vbinv import distributions as vd
from pyro_vbinv.models import Deblurring, Restoration
from pyro_vbinv.operators import fixed_noise as noise
from tests import helpers as h
from tests import misfits
from tests.advice.case import (
    Advice,
    alternatives,
    assert_covers,
    best,
    observe,
    quietly,
    slow,
    thoroughly,
)
from tests.calibration.test_measurements import EVEN_STREAK, FADING_STREAK, SCENE, STREAK
from tests.fragments.test_deblurring import short
from tests.misfits import CAMERA, TIMES, correlated, gaussian, moffat, quick, white

T = torch.tensor(TIMES)


def restored(y, *args, mask=None, **options):
    return quick(vb.models.Restoration(*args, **options), y, mask)


def covers(truth, call, *args, name="x", share=0.9, **options):
    return lambda: assert_covers(call(*args, **options), name, truth, share)


def line(y, likelihood, design=None, fit=h.fit):
    """Fit a + b · t, or a regression on the columns of `design`."""
    X = torch.stack([torch.ones_like(T), T], 1) if design is None else design

    def model():
        observe(likelihood(X @ h.normal("x", X.shape[1])), torch.as_tensor(y))

    return fit(model)


def learned(mean):
    return dist.Normal(mean, pyro.sample("s", dist.HalfCauchy(1.0)))


def stated(level):
    return lambda mean: dist.Normal(mean, level)


def of_patterns():
    wave = 0.3 * np.sin(40 * TIMES) + 0.2 * white(400)
    with_wave = torch.stack([T, (40 * T).sin()], 1)
    blotches = 0.2 * correlated(400, width=0.9)

    def looked_at():
        pytest.importorskip("matplotlib")
        panels = vb.plots.residuals(quietly(line, wave, learned))
        assert all(axes.has_data() for axes in panels.flat)

    def rival():
        fits = {"line": quietly(line, wave, learned), "wave": line(wave, learned, with_wave)}
        assert vb.rank_models(fits, by="predictive").best == "wave"

    def measured():
        whitening = vb.measure_noise(blotches, kind="correlated").whitening

        def likelihood(mean):
            return vd.CorrelatedNormal(mean, pyro.sample("s", dist.HalfCauchy(1.0)), whitening)

        assert_covers(line(blotches, likelihood), "x", [0.0, 0.0])

    return [
        *alternatives(
            partial(line, wave, learned),
            {"Look at them with": looked_at, "Check the forward model": rival},
        ),
        Advice("If the noise itself is correlated", partial(line, blotches, learned), measured),
    ]


def of_growing_noise():
    levels = 1.1 + T
    y = 5 * T + levels * torch.tensor(white(400))
    X = torch.stack([torch.ones_like(T), T], 1)
    truth = [0.0, 5.0]

    def growing(slope):
        return lambda mean: dist.Normal(mean, 1.1 + slope * mean)

    photons = 20 + 3000 * (np.add.outer(np.arange(48), np.arange(48)) / 94) ** 4
    frame = 2.0 * np.random.default_rng(0).poisson(photons)
    deblurred = partial(restored, frame, gaussian(1.5), exact_psf=True)
    return [
        *alternatives(
            partial(line, y, learned),
            {
                "Let the noise's scale depend": covers(truth, line, y, growing(0.2)),
                "divide each datum": covers(truth, line, y / levels, learned, X / levels[:, None]),
            },
        ),
        Advice(
            "Correct the way in which",
            partial(line, y, stated(1.1 - 0.1 * T)),
            covers(truth, line, y, stated(levels)),
        ),
        *slow(
            *alternatives(
                partial(deblurred, noise="white"),
                {
                    "For Restoration pass gain=": covers(photons, deblurred, gain=2.0),
                    'noise="growing"': covers(2 * photons, deblurred, noise="growing"),
                },
            )
        ),
    ]


def of_large_residuals():
    y, origin = white(400), [0.0, 0.0]
    counts = np.random.default_rng(0).poisson(4 * np.exp(TIMES)).astype(float)
    rate = [np.log(4), 1.0]
    covariate = torch.tensor(white(400, seed=2))

    def under_a_prior(width):
        return lambda mean: dist.Normal(mean, pyro.sample("s", dist.LogNormal(-2.0, width)))

    def poisson(mean):
        return dist.Poisson(mean.exp())

    def overdispersed(mean):
        shape = pyro.sample("shape", dist.LogNormal(1.0, 1.0))
        return dist.NegativeBinomial(shape, logits=mean - shape.log())

    return [
        *alternatives(
            partial(line, y, stated(0.3)),
            {
                "Check the stated noise level": covers(origin, line, y, stated(1.0)),
                "learn it": covers(origin, line, y, learned),
            },
        ),
        Advice(
            "Or correct the forward model",
            partial(line, covariate + 0.3 * torch.tensor(y), stated(0.3)),
            covers([1.0], line, covariate + 0.3 * torch.tensor(y), stated(0.3), covariate[:, None]),
        ),
        Advice(
            "Give the noise level a wider prior",
            partial(line, y, under_a_prior(0.01)),
            covers(origin, line, y, under_a_prior(2.0)),
        ),
        *alternatives(
            partial(line, 5 * counts, poisson),
            {
                "For counts, check the gain": covers(rate, line, counts, poisson),
                "allow for overdispersion": covers(
                    [np.log(20), 1.0], line, 5 * counts, overdispersed
                ),
            },
        ),
    ]


def of_copies():
    truth = CAMERA[20:68, 60:108]
    y = truth + 0.08 * white(48, 48)
    large = CAMERA[:96, 60:156]
    blotchy = large + 0.04 * (correlated(96, 96) + 0.3 * white(96, 96, seed=3))

    def measured():
        found = vb.measure_noise(blotchy, kind="correlated")

        def model():
            scale = pyro.sample("scale", dist.LogNormal(-3.0, 1.0))
            x = pyro.sample("x", vd.ImageField(large.shape, scale))
            pyro.sample("y", found.likelihood(x), obs=torch.tensor(blotchy))

        assert_covers(quick(model), "x", large)

    def at_the_true_level():
        found = quietly(restored, blotchy, noise=0.04)
        assert "copies_data" not in [own.code for own in found.diagnostics]
        assert_covers(found, "x", large, 0.7)

    return slow(
        *alternatives(
            partial(restored, y, noise=0.02),
            {
                "Check that level": covers(truth, restored, y, noise=0.08),
                "learn it": covers(truth, restored, y),
            },
        ),
        *alternatives(
            partial(restored, blotchy, noise="white"),
            {
                "State the noise level": at_the_true_level,
                "measure it with vb.measure_noise": measured,
                'for Restoration pass noise="correlated"': covers(
                    large, restored, blotchy, noise="correlated"
                ),
            },
        ),
    )


def of_collapses():
    K, truth, y = vb.problems.blurred(noise(400).cumsum(0).cumsum(0), 0, 0.1)

    def walk(level):
        def model():
            scale = pyro.sample("scale", dist.HalfCauchy(10.0))
            prior = vd.MarkovField(vb.operators.Differences(400), dist.Normal(0.0, 1.0), scale)
            observe(dist.Normal(pyro.sample("x", prior), level()), y)

        return h.fit(model)

    noisy = h.phantom(noise=400.0)

    def with_a_fixed_scale():
        fixed = pyro.condition(short, {"scale": torch.tensor(300.0)})
        assert_covers(h.fit(fixed, noisy.data, "rows"), "x", noisy.truth)

    def hole(level=1e-4, scale=0.1, solver="iterative"):
        blur = vb.operators.GaussianBlur((36, 36), 1.0)
        data = blur @ surface + 1e-4 * noise(36, 36, seed=1)
        seen = torch.ones(36, 36, dtype=torch.bool)
        seen[8:28, 8:28] = False

        def model():
            prior = vd.MarkovField(vb.operators.Differences((36, 36)), dist.Normal(0.0, 1), scale)
            observe(dist.Normal(blur @ pyro.sample("x", prior), level).mask(seen), data)

        return h.fit(model, solver=solver)

    surface = 1e-4 * noise(36, 36).cumsum(0)
    return slow(
        *alternatives(
            partial(h.fit, Deblurring(K), y),
            {
                "State the noise level": covers(truth, h.fit, Deblurring(K, noise=0.1), y),
                "give it an informative prior": covers(
                    truth, walk, lambda: pyro.sample("noise", dist.LogNormal(-2.3, 0.1))
                ),
            },
        ),
        *alternatives(
            partial(h.fit, short, noisy.data, "rows"),
            {
                'use "rank"': covers(noisy.truth, h.fit, short, noisy.data, "rank", share=0.8),
                "otherwise fix the scale": with_a_fixed_scale,
            },
        ),
        *alternatives(
            hole,
            {
                "State a larger noise level": covers(surface, hole, level=0.01),
                "use a stronger prior": covers(surface, hole, scale=6e-4),
                "choose an exact solver": covers(surface, hole, solver="sparse"),
            },
        ),
    )


def of_blurs():
    scene = CAMERA[30:106, 80:156]
    soft = signal.convolve(scene, gaussian(1.6), "valid") + 0.005 * white(64, 64)
    softened = signal.convolve(scene, gaussian(1.25), "valid")
    closed = vb.operators.GaussianBlur((24, 24), 1.5, 4)
    opened = vb.operators.GaussianBlur((24, 24), 1.5, 4, "open")
    wider = 1 + torch.tensor(CAMERA[40:72, 100:132])
    crop = opened @ wider + 0.02 * noise(24, 24)
    reach = len(STREAK) // 2
    sharp = SCENE[reach:-reach, reach:-reach]
    shaken = signal.convolve(SCENE, STREAK, "valid") + 0.002 * white(*sharp.shape)

    def blind():
        posterior = restored(shaken, vb.models.UnknownPSF(len(STREAK) + 2))
        found, true = (own / np.linalg.norm(own) for own in (posterior.mean("psf").numpy(), STREAK))
        assert signal.correlate(found, true).max() > 0.9

    counts = np.random.default_rng(0).poisson(
        2e5 * signal.convolve(SCENE + 0.05, FADING_STREAK, "valid")
    )
    light = 2e5 * (sharp + 0.05)

    def allows_for_the_error():
        """The allowance is white and the error is not, which the residuals may still show."""
        posterior = quietly(restored, counts, EVEN_STREAK, gain=1.0)
        assert {own.code for own in posterior.diagnostics} <= {"correlated_residuals"}
        assert_covers(posterior, "x", light, 0.8)  # Without the allowance it is about a half.

    return slow(
        Advice(
            "If the scene is truly this soft",
            partial(restored, soft, gaussian(1.0)),
            covers(softened, restored, soft, gaussian(1.0), exact_psf=True),
        ),
        *alternatives(
            partial(restored, shaken, STREAK[::-1].copy()),
            {
                "Check its size and orientation": covers(sharp, restored, shaken, STREAK),
                "UnknownPSF": blind,
            },
        ),
        *alternatives(
            partial(restored, counts, EVEN_STREAK, likelihood="poisson"),
            {
                "Measure it again": covers(
                    light, restored, counts, FADING_STREAK, likelihood="poisson"
                ),
                "for bright data, pass gain=": allows_for_the_error,
            },
        ),
        *alternatives(
            partial(h.fit, Deblurring(closed, prior="normal", noise=0.02), crop),
            {
                'Pass boundary="open"': covers(
                    wider, h.fit, Deblurring(opened, prior="normal", noise=0.02), crop
                ),
                "use vb.models.Restoration(psf)": covers(
                    wider[4:-4, 4:-4], restored, crop, gaussian(1.5, 4)
                ),
            },
        ),
    )


def of_unknown_blurs():
    streak = torch.eye(3, dtype=torch.float64) / 3
    y = vb.operators.convolve(streak, vb.problems.shepp_logan((36, 36)).double())
    y = y + 0.005 * noise(34, 34)

    def model(step=1):
        psf = pyro.sample("psf", vd.BlurKernel((3, 3)))
        mean = vb.operators.convolve(psf, pyro.sample("x", vd.ImageField((36, 36), 0.05, 1)))
        observe(dist.Normal(mean[::step], 0.005), y[::step])

    def finds_the_streak():
        assert quietly(quick, model).mean("psf").trace() > 0.7

    return slow(
        Advice("Write the model in that form", partial(quick, model, 2), finds_the_streak),
        Advice(
            "Fit the model with vb.fit or CAVI",
            lambda: h.run_chain(vb.Gibbs(model)),
            finds_the_streak,
        ),
    )


def of_stars():
    psf, place = moffat((7, 7), (3, 3)), [[7.3, 7.4]]
    y = vb.operators.PointSources(psf, (15, 15))(
        torch.tensor([600.0]).double(), torch.tensor(place).double()
    ).numpy() + 0.01 * white(15, 15)
    hot = 0.01 * white(15, 15) + 3.0 * (np.arange(225).reshape(15, 15) == 112)

    def by_operator():
        def model():
            position = pyro.sample(
                "position", dist.Normal(torch.full((1, 2), 7.0), 0.5).to_event(2)
            )
            stars = vb.operators.PointSources(psf, y.shape)(
                h.normal("flux", 1, scale=1e3), position
            )
            observe(dist.Normal(stars, 0.01), torch.tensor(y))

        assert_covers(h.fit(model), "position", place)

    def fit(data, *mask, **options):
        return h.fit(Restoration(psf, noise=0.01, **options), data, *mask, tol=0.02)

    return slow(
        *alternatives(
            partial(fit, y),
            {
                "pass sources= to Restoration": covers(
                    place, fit, y, sources=[[7, 7]], name="position"
                ),
                "use vb.operators.PointSources": by_operator,
                "If it is a hot pixel": covers(0.0, fit, hot, hot < 1),
            },
        )
    )


def of_grids():
    truth = vb.problems.shepp_logan((41, 41))
    on_a_wider_grid = covers(
        truth, misfits.scan, truth, np.arange(0, np.pi, 0.16), 21, 41, share=0.8
    )
    return slow(Advice("Make the grid cover", misfits.scan_of_a_wider_object, on_a_wider_grid))


def of_tiles():
    truth = torch.arange(48.0).gt(24).double().expand(12, 48)
    y = truth + 0.05 * noise(12, 48)

    def tiled(hole, width=48, **options):
        mask = torch.ones(y.shape, dtype=torch.bool)
        mask[:, hole] = False
        data = y[:, :width], mask[:, :width]
        return vb.fit_tiles(
            Restoration(noise=0.05), *data, progress=False, effort="quick", **options
        )

    def is_right(hole, width=48, **options):
        def followed():
            found = tiled(hole, width, **options)
            errors = (torch.as_tensor(found.mean) - truth[:, :width]) / torch.as_tensor(found.std)
            errors[:, hole] = 0  # The step may lie anywhere in the hole.
            assert (errors.abs() < 3).double().mean() > 0.95

        return followed

    middle, end = slice(20, 28), slice(33, 48)
    return slow(
        Advice(
            "Pass a larger overlap=",
            partial(tiled, middle, tile=24, overlap=2),
            is_right(middle, tile=24, overlap=16),
        ),
        *alternatives(
            partial(tiled, end, tile=36, overlap=2),
            {
                "Crop such parts": is_right(end, 33, tile=36, overlap=2),
                "use larger tiles": is_right(end, tile=48, overlap=2),
            },
        ),
    )


def of_other_methods():
    truth = CAMERA[40:56, 100:116]
    y = truth + 0.03 * white(16, 16)

    def checked():
        posterior = thoroughly(Restoration(noise=0.03, order=1), y[0, :12])
        assert posterior.check in ("confirmed", "corrected")

    def field():
        observe(
            dist.Normal(pyro.sample("x", vd.ImageField((8, 8), 0.05)), 0.03),
            torch.tensor(y[:8, :8]),
        )

    def point(power):
        def model():
            x = pyro.sample("x", vd.ImageField((8, 8), 0.05, power=power))
            observe(dist.Normal(x, 0.03), torch.tensor(y[:8, :8]))

        return vb.MAP(model, progress=False, tol=1e-3).run()

    def near_the_truth():
        assert (point(1)["x"] - torch.tensor(truth[:8, :8])).std() < 0.05

    def sharp(side, **options):
        data = CAMERA[40 : 40 + side, 100 : 100 + side]
        blur = vb.operators.GaussianBlur(data.shape, 0.4, 1)
        model = Deblurring(blur, prior="normal", noise=1e-3, scale=0.05)
        return quietly(h.fit, model, blur @ torch.tensor(data), **options).leave_one_out()

    def exactly():
        assert sharp(12, solver="sparse").leverage.max() < 1

    return slow(
        Advice(
            "For a small one", partial(best, Restoration(noise=0.03, order=1), y[0, :12]), checked
        ),
        *alternatives(
            partial(point, 0.02),
            {"Use vb.fit": covers(truth[:8, :8], best, field), "power=1": near_the_truth},
        ),
        Advice("For exact ones, fit a crop", partial(sharp, 24, solver="iterative"), exactly),
    )


def of_truncations():
    blur = vb.operators.GaussianBlur((120,), 2.0)
    truth = torch.zeros(120, dtype=torch.float64).index_fill(0, torch.tensor([30, 80]), 5.0)
    y = blur @ truth + 0.05 * noise(120)

    def model():
        x = pyro.sample("x", dist.HalfNormal(3.0).expand([120]).to_event(1))
        observe(learned(blur @ x), y)

    def has_less_bias():
        totals = [
            quietly(h.fit, model, truncation=rule).mean("x").sum() for rule in ("ep", "marginal")
        ]
        assert 10 < totals[0] < totals[1]

    def has_a_higher_level():
        levels = [quietly(h.fit, model, truncation=rule).mean("s") for rule in ("ep", "auto")]
        assert levels[0] > levels[1]

    return slow(
        Advice('Use truncation="ep"', partial(h.fit, model, truncation="marginal"), has_less_bias),
        Advice('Use AutoConjugate(truncation="ep")', partial(h.fit, model), has_a_higher_level),
    )


CASES = [
    *of_patterns(),
    *of_growing_noise(),
    *of_large_residuals(),
    *of_copies(),
    *of_collapses(),
    *of_blurs(),
    *of_unknown_blurs(),
    *of_stars(),
    *of_grids(),
    *of_tiles(),
    *of_other_methods(),
    *of_truncations(),
]
