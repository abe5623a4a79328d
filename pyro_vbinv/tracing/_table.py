"""Every torch operation that the tracer follows, one entry for each kind.

To teach it another, add its name to the entry of its kind. A name is the function's or the
method's, without underscores at its ends. Any other operation gives an opaque value.
"""

from __future__ import annotations

import enum
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from torch import Tensor

from . import _arithmetic as arithmetic
from . import _complex as paired
from . import _linear as linear
from ._forms import Form, Link, Opaque
from ._symbolic import Call

Rule = Callable[[Call, Tensor], Form | None]  # a call and its result -> its form; None if constant


class Passage(enum.Enum):
    """For operations that need no rule."""

    OPAQUE = "its result is not followed"
    REFUSED = "it takes a value out of torch"
    CONSTANT = "its result does not depend on the values"
    UNCHANGED = "from real to real, it keeps the form"
    EXPANDED = "it is read as an `expand` of each argument"


class Operation(NamedTuple):
    """Some names, and how forms pass through them where all is real and where any is complex."""

    names: str
    real: Rule | Passage
    complex: Rule = paired.unread


OPERATIONS = {
    # No arithmetic
    "escape": Operation("bool float int index item tolist numpy array dlpack", Passage.REFUSED),
    "new constant": Operation(
        """zeros_like ones_like full_like empty_like new_zeros new_ones new_full new_empty
        new_tensor""",
        Passage.CONSTANT,
    ),
    "cast": Operation(
        """to type type_as double cfloat cdouble cpu cuda contiguous clone detach data positive pos
        requires_grad as_tensor deepcopy resolve_conj resolve_neg""",
        Passage.UNCHANGED,
        paired.cast,
    ),
    "broadcast": Operation("broadcast_tensors", Passage.EXPANDED),
    "rearrangement": Operation(
        """getitem setitem reshape view flatten unflatten ravel squeeze unsqueeze expand expand_as
        broadcast_to reshape_as view_as permute transpose swapaxes swapdims movedim moveaxis t T mT
        H mH adjoint flip fliplr flipud roll rot90 repeat repeat_interleave tile narrow select
        index_select gather take take_along_dim masked_select masked_fill where cat concat
        concatenate stack hstack vstack dstack column_stack unbind split split_with_sizes chunk
        tensor_split pad diag diagonal diag_embed diagflat tril triu unfold atleast_1d atleast_2d
        atleast_3d embedding scatter index_copy index_fill block_diag fft_fftshift fft_ifftshift
        copy fill fill_diagonal zero masked_scatter put narrow_copy select_scatter slice_scatter
        diagonal_scatter""",
        linear.rearranged,
        paired.copied,
    ),
    # Elementwise
    "sum": Operation("add radd", arithmetic.summed, paired.summed),
    "difference": Operation(
        "sub subtract", partial(arithmetic.summed, sign=-1), partial(paired.summed, sign=-1)
    ),
    "reflected difference": Operation(
        "rsub",
        partial(arithmetic.summed, sign=-1, reflected=True),
        partial(paired.summed, sign=-1, reflected=True),
    ),
    "negation": Operation("neg negative", arithmetic.negated, paired.copied),
    "product": Operation("mul rmul multiply", arithmetic.multiplied, paired.product),
    "quotient": Operation(
        "div divide true_divide truediv", arithmetic.divided, partial(paired.one_sided, position=0)
    ),
    "reflected quotient": Operation("rdiv rtruediv", partial(arithmetic.divided, reflected=True)),
    "power": Operation("pow float_power", arithmetic.raised),
    "square": Operation("square", partial(arithmetic.raised, exponent=2.0)),
    "root": Operation("sqrt", partial(arithmetic.raised, exponent=0.5)),
    "reciprocal": Operation("reciprocal", partial(arithmetic.raised, exponent=-1.0)),
    "reciprocal root": Operation("rsqrt", partial(arithmetic.raised, exponent=-0.5)),
    "magnitude": Operation("abs", arithmetic.unsigned),
    "exponential": Operation("exp", partial(arithmetic.linked, link="exp")),
    "logarithm": Operation("log", partial(arithmetic.unlinked, link="exp")),
    "sigmoid": Operation("sigmoid expit", partial(arithmetic.linked, link="sigmoid")),
    "logit": Operation("logit", partial(arithmetic.unlinked, link="sigmoid")),
    # Linear in all their tensors together
    "operator": Operation(
        "apply_operator", partial(linear.additive, build=linear.given_operator), paired.additive
    ),
    "reduction": Operation(
        "sum mean", partial(linear.additive, build=linear.summation), paired.additive
    ),
    "running sum": Operation(
        "cumsum", partial(linear.additive, build=linear.running_sum), paired.additive
    ),
    "other linear map": Operation(
        """diff trace index_add scatter_add index_put avg_pool1d avg_pool2d avg_pool3d
        adaptive_avg_pool1d adaptive_avg_pool2d adaptive_avg_pool3d interpolate to_dense""",
        linear.additive,
        paired.additive,
    ),
    # Linear in one tensor while the others are constant
    "matrix product": Operation(
        "matmul linalg_matmul mm mv dot sparse_mm",
        partial(linear.product, build=linear.given_matrix),
        paired.product,
    ),
    "other product": Operation(
        """rmatmul bmm vdot inner outer ger kron einsum tensordot linalg_vecdot linalg_multi_dot
        trapezoid trapz cumulative_trapezoid""",
        linear.product,
        paired.product,
    ),
    "added product": Operation("addmm addmv", linear.added_product, linear.added_product),
    "dense layer": Operation("linear", linear.dense_layer, linear.dense_layer),
    "convolution": Operation(
        "conv1d conv2d conv3d conv_transpose1d conv_transpose2d conv_transpose3d",
        partial(linear.convolution, unbiased=linear.product),
        partial(linear.convolution, unbiased=paired.product),
    ),
    "blur by a PSF that may be unknown": Operation("convolve", linear.blurred),
    "linear in its first argument": Operation(
        "cholesky_solve grid_sample",
        partial(linear.one_sided, position=0),
        partial(paired.one_sided, position=0),
    ),
    "linear in its second argument": Operation(
        "linalg_solve linalg_solve_triangular",
        partial(linear.one_sided, position=1),
        partial(paired.one_sided, position=1),
    ),
    "TorchScript": Operation("script", linear.if_affine),
    # Complex values
    "real part or conjugate": Operation(
        "real conj conj_physical", Passage.UNCHANGED, paired.copied
    ),
    "parts": Operation("imag complex view_as_complex view_as_real", Passage.OPAQUE, paired.copied),
    "polar form": Operation("polar", Passage.OPAQUE, paired.polar),
    "Fourier transform": Operation(
        " ".join(
            f"fft_{kind}fft{axes}"
            for kind in ("", "i", "r", "ir", "h", "ih")
            for axes in ("", "2", "n")
        ),
        Passage.OPAQUE,
        paired.product,
    ),
}
_BY_NAME = {name: entry for entry in OPERATIONS.values() for name in entry.names.split()}
_UNKNOWN = Operation("", Passage.OPAQUE)


def operation(name: str) -> Operation:
    return _BY_NAME.get(name, _UNKNOWN)


def derive(call: Call, result: Tensor) -> Form | None:
    """The form of a call's result, or None if that is constant."""
    entry = operation(call.name)
    if result.is_complex() or any(symbol.is_complex() for symbol in call.symbols):
        form = (entry.complex if paired.readable(call) else paired.unread)(call, result)
    elif isinstance(entry.real, Passage) or not result.is_floating_point():
        form = Opaque(call.name)
    else:
        form = entry.real(call, result)
    return _first_cause(form, call) if type(form) is Opaque else form


def _first_cause(form: Opaque, call: Call) -> Opaque:
    """Blame the earliest operation that could not be followed."""
    earlier = [s.form for s in call.symbols if isinstance(s.form, Opaque) and s.form.operation]
    links = [s.form.function for s in call.symbols if isinstance(s.form, Link)]
    name = links[0] if links else form.operation or call.name
    return earlier[0] if earlier else Opaque(name, form.remedy)
