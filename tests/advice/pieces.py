"""Finds each piece of advice that a refusal, a diagnostic or a summary can give, in the source.

A sentence is advice if it has a verb in the imperative, and each of its alternatives is a piece.
Errors for a bad argument are left out, as their remedy is to pass a good one.
"""

import ast
import re
from functools import cache
from pathlib import Path

import pyro_vbinv as vb

VERBS = """add allow apply call check choose compare compute correct crop draw drop estimate fit fix
give ignore integrate join keep learn leave let look make mask measure model move name pass print
raise remove replace rule run sample set state take trust try use wrap write""".split()
CONDITION = r"(?:(?:If|For|With|Under|In|Until) [^,.;]*,? |Later sites read it, so |Or )?"
IMPERATIVE = re.compile(rf"{CONDITION}(?:{'|'.join(VERBS)}) (?!of |is |has )", re.IGNORECASE)
ALTERNATIVE = re.compile(r"[,;] (?:or|and otherwise),? |; ")
OTHER_CALLS = re.compile(r"(?<!NotConjugate)(?<!TooLarge)Error$|^(error|debug|warn_user)$")


def texts(node):
    """Yield the strings in some code, with {} for the fields of an f-string."""
    if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
        return  # This is a docstring.
    if isinstance(node, ast.Call) and OTHER_CALLS.search(ast.unparse(node.func).split(".")[-1]):
        return
    if isinstance(node, ast.JoinedStr):
        yield "".join(
            part.value if isinstance(part, ast.Constant) else "{}" for part in node.values
        )
        fields = [part for part in node.values if not isinstance(part, ast.Constant)]
        yield from (text for field in fields for text in texts(field))
    elif isinstance(node, ast.Constant) and isinstance(node.value, str):
        yield node.value
    else:
        yield from (text for child in ast.iter_child_nodes(node) for text in texts(child))


def pieces_of(text):
    for sentence in re.split(r"(?<=[.}]) (?=[A-Z{])", text.strip()):
        if sentence[:1].isupper() and IMPERATIVE.match(sentence):
            yield from ALTERNATIVE.split(re.sub(r"\.( \[\w+\])?$", "", sentence))


@cache
def all_pieces():
    files = sorted(Path(vb.__file__).parent.rglob("*.py"))
    found = (text for file in files for text in texts(ast.parse(file.read_text("utf-8"))))
    return sorted({piece for text in found for piece in pieces_of(text)})


def quoted_by(words):
    """Return the piece that is just these words, or else all those that contain them."""
    return [words] if words in all_pieces() else [own for own in all_pieces() if words in own]
