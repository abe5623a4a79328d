"""Each piece of advice is given, is not the call that has just been made, and works."""

import re
import warnings
from contextlib import ExitStack, contextmanager
from functools import partial
from unittest import mock

import pytest

import pyro_vbinv as vb
from tests.advice import of_calls, of_fits, of_models, of_pictures
from tests.advice.pieces import all_pieces, pieces_of, quoted_by

CASES = [*of_models.CASES, *of_calls.CASES, *of_fits.CASES, *of_pictures.CASES]
ENTRIES = "fit sample AutoConjugate CAVI OnlineCAVI MultiStart Gibbs measure_noise".split()
NAMED = re.compile(r'(?:vb\.(\w+)|\b(\w*CAVI)\b|(\w+=(?:"\w+"|True|False)))')


@contextmanager
def calls_made():
    """Collect the entry points that are called, and their options that are words or truths."""
    made = set()

    def spy(name, function, *args, **options):
        made.add(name)
        simple = {key: own for key, own in options.items() if isinstance(own, str | bool)}
        made.update(f"{key}={own!r}".replace("'", '"') for key, own in simple.items())
        return function(*args, **options)

    with ExitStack() as patches:
        for owner, name in [*((vb, name) for name in ENTRIES), (vb.models, "Restoration")]:
            watched = partial(spy, name, getattr(owner, name))
            patches.enter_context(mock.patch.object(owner, name, watched))
        yield made


def messages_of(call):
    with warnings.catch_warnings(record=True) as found:
        warnings.simplefilter("always")
        try:
            result = call()
        except (ValueError, TypeError) as error:
            return [str(error)]
    texts = [str(own.message) for own in found]
    if isinstance(result, vb.Posterior):
        texts += [" ".join(result.summary().split())]
    return [*texts, result] if isinstance(result, str) else texts


@pytest.mark.slow_cases(
    *(f"Or use vb.fit{index}" for index in range(4)),
    "LKJCholesky and scales",
    "Let each datum depend on a few",
    "Fix or share some",
    "Integrate it",
    "Make them constant",
    "angles for a direction",
    "all sites that share data",
    "allow for overdispersion",
)
@pytest.mark.usefixtures("own_registry")
@pytest.mark.parametrize(
    "case",
    [pytest.param(own, id=own.words, marks=[pytest.mark.slow] * own.is_slow) for own in CASES],
)
def test_advice_is_new_and_works(case):
    with calls_made() as made:
        messages = messages_of(case.given)
    pattern = re.escape(case.words).replace(re.escape("{}"), ".+")
    message = next((own for own in messages if re.search(pattern, own)), None)
    assert message is not None, messages
    for piece in pieces_of(message):
        named = {"".join(groups) for groups in NAMED.findall(piece.partition(" in place of ")[0])}
        assert not named or not named <= made or piece.startswith("Drop"), piece
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        warnings.filterwarnings("ignore", "There is a performance drop")
        case.followed()


def test_each_piece_of_advice_in_the_source_has_a_case():
    quoted = {case.words: quoted_by(case.words) for case in CASES}
    assert {words: pieces for words, pieces in quoted.items() if len(pieces) > 1} == {}
    assert sorted(set(all_pieces()).difference(*quoted.values())) == []
