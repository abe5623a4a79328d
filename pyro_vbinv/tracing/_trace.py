"""Read a model: run it with symbolic values as often as it takes to settle each site's part."""

from __future__ import annotations

from collections.abc import Collection, Mapping
from dataclasses import replace

from pyro import poutine

from ..operators import ordinary_tensors
from ._checks import unvalidated
from ._failures import needs_naming, unreadable
from ._forms import NotConjugateError
from ._memory import Memory
from ._model import Reading, TracedModel
from ._plain_run import ModelCall
from ._roles import charted_sites, depends_on, revised_roles
from ._supports import narrow_supports
from ._symbolic import quoted
from ._tracer import Tracer
from ._wrappers import following_wrappers


@ordinary_tensors()
def trace_model(call: ModelCall, reading: Reading) -> TracedModel:
    """It draws no random numbers, and changes no tensor that the model itself does not."""

    def run(reading: Reading, imputed: Collection[str]) -> Tracer:
        tracer = Tracer(reading, imputed, memory := Memory())
        wrappers = following_wrappers(memory, call.external)
        try:
            with unvalidated(), poutine.block(), tracer, wrappers, memory:
                call.model(*call.args, **call.kwargs)
        except Exception as error:
            if not needs_naming(error, tracer.seen) or _fails_untraced(call, type(error)):
                raise
            subject = f"The code after site '{tracer.seen[-1]}'" if tracer.seen else "The model"
            raise unreadable(subject, error, tracer.model.latents) from error
        return tracer

    _refuse_variational_process(call.model)
    imputed: frozenset[str] = frozenset()
    tracer = run(reading, imputed)
    while read := _read_by_sites(tracer.model) & tracer.model.missing.keys():
        imputed |= read
        tracer = run(reading, imputed)
    roles = revised_roles(tracer.model, reading)
    if (charted := charted_sites(tracer.model, reading, roles)) or roles:
        roles, charted = {**roles, **reading.roles}, {*charted, *reading.charted}
        tracer = run(replace(reading, roles=roles, charted=charted), imputed)
    model = tracer.model
    if reading.own is not None:
        _check_independent(model, tracer.left_out)
    if not reading.predicting:
        narrow_supports(model)
    for sites in (model.sites, model.padding):
        for name, site in sites.items():
            sites[name] = replace(
                site, latents=model.latents, curves=reading.curves, predictors=reading.predictors
            )
    for name, site in list(model.sites.items()) if reading.held and not reading.predicting else ():
        if all(symbol.known for symbol in site.symbols):
            model.settled[name] = model.sites.pop(name)
    return model


def _fails_untraced(call: ModelCall, kind: type[Exception]) -> bool:
    """Whether the model raises that kind of error by itself, so that it is the user's to see."""
    try:
        call.sketch()
    except Exception as error:
        return isinstance(error, kind)
    return False


def _refuse_variational_process(model: object) -> None:
    """Their `model` is half of a bound, and no density of the data given the process."""
    kinds = type(getattr(model, "__self__", None)).__mro__
    for kind in kinds:
        if kind.__module__.startswith("pyro.contrib.gp") and kind.__name__.startswith(
            "Variational"
        ):
            raise NotConjugateError(
                f"The likelihood of {kind.__name__} reads the params of its own guide, and not its "
                "site for the process. Sample the process as a MultivariateNormal, or under normal "
                "noise use GPRegression."
            )


def _read_by_sites(model: TracedModel) -> frozenset[str]:
    return frozenset().union(*(depends_on(s.distribution, s.value) for s in model.sites.values()))


def _check_independent(model: TracedModel, left_out: Mapping[str, frozenset[str]]) -> None:
    """Closed-form updates cannot average over another guide's sites."""
    read, own = _read_by_sites(model), model.latents
    ties = [(name, depends_on(s.distribution, s.value)) for name, s in model.sites.items()]
    ties += [(name, sites & read | {name}) for name, sites in left_out.items()]
    for name, sites in ties:
        ours, theirs = sites & own.keys(), sites - own.keys() - model.missing.keys()
        if ours and theirs:
            raise NotConjugateError(
                f"Site '{name}' ties {quoted(ours)} to {quoted(theirs)}, which poutine.block "
                "leaves to another part of the AutoGuideList. Closed-form updates need independent "
                "parts. Give this guide the whole model, or all sites that share data."
            )
    model.latents = {name: latent for name, latent in own.items() if name in read or latent.held}
