"""The sizes that choose a path through the code, the limits of a model, and the lengths of waits.

Answers depend on them only within tolerances, but for the budgets: ranks grow within theirs, and
only a panel that is its own sample has ranks that grow, or Gaussian outliers screened.

Users get the defaults. A test puts another plan in force, so that a small panel takes the path of a
large one. The plan is read on the driver, and a task is handed what it needs of it.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass


@dataclass(frozen=True)
class Plan:
    dense_columns: int = 3000  # a model up to this size is factored whole in the end
    search_columns: int = 1000  # and up to this size at every step
    interaction_head: int = 400  # columns that a larger model's interactions have in its head
    main_head: int = 2400  # and that its main effects have
    single_columns: int = 500  # from which a head is worked on in float32, if that has the digits
    selection_columns: int = 1500  # candidates up to this size, together, have no tail
    candidate_head: int = 200  # otherwise an interaction has so many columns to be selected on
    candidate_heads: int = 8000  # and all of them together
    krylov_steps: int = 500  # after which an iteration gives up
    newton_steps: int = 60
    mesh_sums: int = 2**23  # numbers in the sums of an exact mesh
    preview_rows: int = 2**20  # from which a large Gaussian fit starts
    compiled_cells: int = 2**24  # from which loading the compiled kernel pays
    tile_cells: int = 2**23
    pass_tasks: int = 2**13  # past so many tiles, a task reads several
    gram_rows: int = 2**21  # that a Gram matrix with groups rests on, roughly
    diffuse_share: float = 0.1  # of any direction's information, that diffuse groups take at most
    unprobed_effects: int = 2**22  # times the head's columns, past which probes find their edf
    effect_numbers: int = 2**23  # in the exact covariance of effects with coefficients
    chunk_numbers: int = 2**23  # that one chunk of a lazy result evaluates
    passes: int = 40  # after which a fit gives up
    tile_bytes: int = 2**26
    tile_rows: int = 2**18  # of a pandas table
    graph_bytes: int = 2**22  # of a shared value: Dask warns of a graph of 10 MB
    cheap_product: int = 2**28  # multiplications in Ê Γ, up to which a mesh is exact
    sparse_observations: int = 8  # for each entry of a Γ, below which it is too
    coarse_cells: int = 2**19  # of a coarse mesh
    coarse_nodes: tuple[int, int] = 256, 8192  # on one side of it: the fewest, and the usual most
    thread_product: int = 2**23  # multiplications that are worth a thread
    period_cells: int = 512  # listed cells of a run in time, whose rows of Ê fit the cache
    dense_sites: int = 4000  # of a graph that is decomposed as a matrix
    kept_vertices: int = 2**21  # of the shapes that a fit keeps
    diagnosed_cells: int = 2**18  # in each sample of residuals, and in its sites and times
    diagnosed_sites: int = 2**15  # beyond which a map is sampled by region
    simulated_cells: int = 2**22  # in a chunk

    # Budgets, past which a fit does with less.
    sample_cells: int = 2**20  # in the sample that calibrates the noise
    sample_numbers: int = 2**23  # in all of its variables
    sample_scattered: int = 2**16  # cells that fill little of sites × times cost far more each
    sample_sites: int = 2**15  # and twice as many times: the bases are held at each
    noise_draws: tuple[int, int] = 8, 4  # from the working model: fewer if rough or large
    small_sample: int = 2**17
    rounds: int = 3  # of calibration and selection
    grown_rank: int = 1600  # a main effect is factored, in time that goes with the cube of its rank
    grown_work: int = 2**25  # observations × rank, which the time of a pass goes with
    grown_columns: int = 2**16  # of an interaction
    site_means: int = 2**24  # sites × columns of X, up to which sites get levels

    # Limits, past which a model is refused for the memory that it would take.
    most_fixed: int = 2000  # columns of X
    most_varying: int = 50  # covariates
    most_head: int = 16_000  # columns on which terms are selected
    most_cross: int = 2**28  # numbers in X'Z
    most_effects: int = 2**21  # of all groups
    most_border: int = 2**25  # effects × columns of X
    most_beside: int = 4000  # effects of all groups but the largest, which are one dense matrix

    # Waits, in seconds.
    redraw_wait: float = 0.5  # of progress, so that the clock runs while a step is long
    worker_wait: float = 2.5  # without news, between two looks at the workers
    read_waits: tuple[float, ...] = (0.0, 0.25, 1.0, 4.0)  # before each new try of a failed chunk

    @contextmanager
    def in_force(self) -> Iterator[None]:
        token = _current.set(self)
        try:
            yield
        finally:
            _current.reset(token)


_current = ContextVar("plan", default=Plan())  # noqa: B039


def plan() -> Plan:
    """Return the plan in force."""
    return _current.get()
