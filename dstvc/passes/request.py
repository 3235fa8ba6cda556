"""What the driver asks of a pass."""

from dataclasses import dataclass

from dstvc.arrays import Vector
from dstvc.bases.mesh import Mesh
from dstvc.families import Family
from dstvc.model.design import Design
from dstvc.model.groups import Effects
from dstvc.model.noise import Sites
from dstvc.passes.groups import Thinning
from dstvc.passes.sample import Quota


@dataclass(frozen=True)
class Request:
    """What a pass is to sum: the score, and the Gram weights if a `mesh` is given.

    `coefficients` are those of all columns, at which the score is taken. None asks for the start:
    zero, or for a response that is not Gaussian a mean halfway to the data. `families` has the
    current parameters, and then the last. `null` is the intercept of the model without covariates.

    `sites` have levels and variances, and get sums of their own. `effects` are the groups', and
    `thinning` picks the rows of their Gram matrix. Groups that are not `coupled` leave U'WZ out.
    `ridge` is the curves' penalty on the columns of X. Until it is given, no penalty is applied,
    and any change of penalties brings a new one.

    A `quota` asks for a sample. The exact product of the Gram matrix with a `probe` shows how much
    the mesh misses. A pass that is not `scored` leaves Z'Wr out. `keyed` is `ConstantTally`'s, and
    `compiled` allows the compiled kernel.
    """

    design: Design
    mesh: Mesh | None
    coefficients: Vector | None = None
    families: tuple[Family, ...] = (Family(),)
    null: float = 0.0
    sites: Sites | None = None
    quota: Quota | None = None
    effects: Effects | None = None
    ridge: Vector | None = None
    thinning: Thinning | None = None
    scored: bool = True
    keyed: bool = True
    compiled: bool = False
    probe: Vector | None = None
    coupled: bool = True
