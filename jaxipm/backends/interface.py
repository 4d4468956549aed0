"""What the solver may ask of a back end. All back ends give the same results, and differ only in what that costs.

`plain.Plain` is the reference. Arrays have their lane axis last, and a mask has one entry for each lane.
"""

import math
from collections.abc import Callable
from typing import Any, Literal, NamedTuple, Protocol, TypeVar

from jax import Array

T = TypeVar("T")

Reduction = Literal["sum", "max", "any"]
"""A maximum is at least zero, and is NaN if any entry is."""


class LaneLimits(NamedTuple):
    most: int
    budget: int
    """Bytes, for the matrices of all lanes."""
    counts_vectors: bool = False
    """Whether the vectors of a dense problem count against the budget too."""
    balance: float = math.inf
    """With lanes of so many bytes, a pass spends as long on its lanes as on its fixed costs. Fewer lanes then shorten
    the passes that only the last, hard members need."""


class Tuning(NamedTuple):
    """The sizes and counts that suit a back end."""

    device: str
    """The kind of device that it runs on: "cpu" or "gpu"."""
    lane_limits: Callable[[bool, int], LaneLimits]
    """Given whether a problem is sparse, and its number of variables and rows."""
    front_costs: Callable[[int], Any]
    """The `linalg.fronts.Costs` for a number of lanes."""
    fused_size: float = 1
    """Scales the size up to which a matrix product is written out and not given to a library."""
    fewest_sparse_alone: int = 0
    """A problem that is solved alone is not analysed for sparsity if it has fewer variables."""
    fewest_sparse_lifted: int | None = None
    """A batch with lifted kinks, whose added rows are short, may be analysed from this many variables."""
    unconditional_refinements: int = 0
    """So many rounds of refinement are made before any lane is asked whether it needs them."""
    lengths_ahead: int = 0
    """A line search that backtracks judges so many more step lengths in each trip of its loop."""
    quorum_share: float | None = None
    """If this is given, lanes put work off until they are this share of those that run (see `ipm.iterate.quorum`).
    A lane with the wrong inertia then takes its pass again too, where otherwise a loop would raise δ_w."""


class Backend(Protocol):
    @property
    def tuning(self) -> Tuning: ...

    @property
    def shares_matrices(self) -> bool:
        """Whether derivatives that are the same in every lane are stored once."""

    # Reduce

    def reduce(self, values: Array, how: Reduction, kept_axes: int) -> Array:
        """Over all axes but the last `kept_axes`."""

    def sum_along(self, values: Array, axis: int) -> Array: ...

    def sum_of_products(self, products: Any, vector: Array) -> Array:
        """The sums that a `linalg.sparse.ProductSums` describes."""

    # Join

    def joined(self, first: Array, second: Array) -> Array:
        """Their concatenation along the axis before the lanes."""

    # Keep a value

    def keep(self, values: Array) -> Array:
        """The same values, computed once however many operations read them. Integers must be small and not negative."""

    # Branch

    def branch(self, mask: Array, compute: Callable[[], T], otherwise: T) -> T:
        """`compute()` in the lanes of `mask`. It is cheap, so the back end may run it even if there are none."""

    def either(self, mask: Array, general: Callable[[], T], special: Callable[[], T]) -> T:
        """`general()`. If the mask holds nowhere, `special()` gives the same for less."""

    def with_fast_path(self, full: Callable[[], T], fast: Callable[[], tuple[T, Array]]) -> T:
        """`full()`, which holds loops and branches. `fast()` gives the usual result, and where that is wrong."""

    # Loop

    def short_loop(self, count: int, body: Callable[[Any, T], T], first: T) -> T:
        """`lax.fori_loop(0, count, body, first)`, for a few cheap steps."""

    def until_done(
        self,
        attempt: Callable[[T], tuple[T, Any]],
        prepare: Callable[[T, Any], T],
        pending: Callable[[T], Array],
        first: T,
    ) -> T:
        """While a lane is pending, `attempt` gives a state and a note, from which `prepare` makes the next state."""

    # Do rare work

    def rarely(self, mask: Array, compute: Callable[[], T], otherwise: T) -> T:
        """`compute()`, in all lanes, if the mask holds in any."""

    def in_each(self, mask: Array, compute: Callable[..., T], operands: tuple[Any, ...], otherwise: T) -> T:
        """Costly work in the lanes of `mask`. `compute` handles one lane. The operands have their lane axis first."""

    def fill_lanes(self, state: T, empty: Array, pool: T, first: Array, end: Array) -> tuple[T, Array]:
        """Copy the pool's lanes `first` to `end` into `empty` lanes while both last. Also returns the next `first`."""

    def store_rows(self, table: Array, tree: Any, rows: Array, mask: Array) -> Array:
        """For each lane of `mask`, write its part of `tree`, as a `Bundle`, to the table at its entry of `rows`."""

    # Choose a factorisation

    def dense_workspace(self, matrix: Any) -> Any:
        """The `linalg.cholesky.Cholesky` with which to factor this `DenseMatrix`."""

    def sparse_analyses(self, orders: Any, lane_count: int) -> list[Any]:
        """Each `linalg.ldl.Analysis` that is worth considering, given the `linalg.ldl.Orders`."""

    # Prepare a program

    def map_model(self, function: Callable[..., Any], flat: Any, axes: Any, *arguments: Any) -> Any:
        """`jax.vmap(function, axes, out_axes=-1)(*arguments)`, for a function that evaluates the `FlatProblem`."""

    def optimised(self, function: Callable[..., T], *arguments: Any, lane_count: int, size: int) -> T:
        """`function(*arguments)`, which no transformation may follow. A lane's typical array has this `size`."""

    def compiler_options(self) -> dict[str, Any]: ...
