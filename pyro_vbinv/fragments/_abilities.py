"""The optional abilities of a fragment, each of which it takes on by deriving from a class.

`GroupedRows`, `JointRows`, `SinglePrecision` and `Compressed` are internal, and the others are
public. The abilities for expectation propagation are in `_propagation`. See guides/new-fragment.md.
"""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence

from torch import Tensor

from ..tracing import Linear
from ._base import Fragment
from ._beliefs import Beliefs


class Pooled(Fragment):
    """A fragment whose weights keep fixed proportions, so that solvers form AᵀA only once.

    It may then be given the weighted mean of its rows' variances in place of each row's own.
    """

    @abstractmethod
    def weight_pattern(self) -> Tensor | None:
        """Return the vector of which the counted weights are always a multiple, if there is one."""


class Stiff(Fragment):
    """A fragment whose bound has more curvature in the rows' means than its weights say."""

    @abstractmethod
    def mean_stiffness(self, q: Beliefs) -> float:
        """Return the ratio of the curvature in the means to the weights."""


class GroupedRows(Fragment):
    """A fragment with several rows for each element of its site, as a picture's prior has.

    Every one of its `scales` divides all the rows of an element. MacKay's update of such a scale
    has to pass between rows and elements.
    """

    @abstractmethod
    def by_element(self, values: Tensor) -> Tensor:
        """Sum `values`, which has one entry for each row, over the rows of each element."""

    @abstractmethod
    def by_row(self, values: Tensor) -> Tensor:
        """Repeat `values`, which has one entry for each element, for each of its rows."""


class JointRows(Fragment):
    """A fragment whose sets of rows make up one weight matrix for each datum.

    Nothing is known of its density in advance, so its rows start at a mode that the engine finds.
    """

    @abstractmethod
    def nonnegative_weights(self, weights: Sequence[Tensor]) -> Sequence[Tensor]:
        """Return weights without a negative one, which stand for these as well as they can."""

    @abstractmethod
    def is_concave(self, q: Beliefs) -> bool:
        """Say whether its weights under `q` are all but free of negative ones."""


class SinglePrecision(Fragment):
    """A fragment that also accepts its rows' moments in float32, and then answers in float32.

    Its rows must have no offset, and must not change when a constant is added to the unknowns,
    because the engine subtracts the unknowns' average before it rounds them.
    """


class Compressed(Fragment):
    """A fragment whose rows summarise a different number of data, as those of a stream do."""

    @abstractmethod
    def data_per_row(self) -> float:
        """Return the counted number of data divided by the number of rows."""


class Bilinear(Fragment):
    """A fragment in which some rows are coefficients that multiply the other rows.

    Attributes:
        coefficient_rows: The entries of `rows` that are coefficients. Their sites are updated after
            the others, from fresh messages.
    """

    coefficient_rows: Sequence[Linear] = ()


class Augmented(Fragment):
    """A fragment with auxiliary variables, which `Gibbs` draws and keeps in `q.draws[self]`.

    Attributes:
        draws_are_markov: Whether a draw is one step of a chain from the last, and not exact.
    """

    draws_are_markov = False

    @abstractmethod
    def draw_auxiliary(self, q: Beliefs) -> Tensor:
        """Draw the auxiliary variables given everything else."""


class FreeFormPrior(Fragment):
    """A prior on a positive site that `terms` cannot state. The site's q is then tabulated."""

    @property
    def variable(self) -> str:
        """The name of the site that `log_prior` is a function of. By default it is its own site."""
        return self.site

    @abstractmethod
    def log_prior(self, q: Beliefs, values: Tensor) -> Tensor:
        """Return the log density at the (count, elements) `values`, averaged over all else."""


class LocalVariant(Fragment):
    """A prior on a positive site that has another rule for local scales, one for each row."""

    @abstractmethod
    def local_rule(self) -> Fragment:
        """Return the fragment that takes this one's place if the site is a local scale."""


class Remarking(Fragment):
    """A fragment that adds a line to `Posterior.summary`."""

    @abstractmethod
    def remark(self, q: Beliefs) -> str:
        """Return a sentence, or the empty string if there is nothing to say."""


class Correcting(Fragment):
    """A fragment that can tell how far a Gaussian q leaves its bound below the log evidence.

    An integration adds that gap to each node's bound. See guides/integration.md.
    """

    @abstractmethod
    def evidence_gap(self, q: Beliefs) -> Tensor:
        """Return log E[exp r] − E[r] for each element.

        Here r is the counted log density less the quadratic that the message puts in its place.
        """


def pool_of(fragment: Fragment) -> Tensor | None:
    """Return the fixed proportions of the fragment's weights, or None if it has none."""
    return fragment.weight_pattern() if isinstance(fragment, Pooled) else None


def counts_of(fragment: Fragment) -> Tensor:
    """Return how many data each row stands for."""
    return fragment.count * (fragment.data_per_row() if isinstance(fragment, Compressed) else 1.0)


def stiffness_of(fragment: Fragment, q: Beliefs) -> float:
    """Return the ratio of the curvature in the means to the weights, which is usually one."""
    return fragment.mean_stiffness(q) if isinstance(fragment, Stiff) else 1.0


def coefficient_rows_of(fragment: Fragment) -> Sequence[Linear]:
    """Return the rows that multiply the fragment's other rows. Most fragments have none."""
    return fragment.coefficient_rows if isinstance(fragment, Bilinear) else ()
