"""The thresholds at which the method decides something about the data, each with its reason.

A change here can change an answer, so judge it by `benchmarks.noise` and `benchmarks.baselines`.
Sizes that choose a path are in `plan`. A numerical tolerance stands beside its iteration, and a
threshold that only warns or refuses stands beside its message.
"""

from math import pi

# What counts as evidence
# -----------------------
# Standard errors by which the data have to show a thing before the fit acts on it: a covariate that
# is not white or is lagged, a φ other than 1, sites that differ, or detail beyond a basis. Chance
# passes it about once in two thousand, and a fit makes dozens of such checks.
CLEAR = 3.5
# A gain in l within which two choices are even, so that the plainer one stays: of a spectrum, a
# pace or a spatial basis. A term that comes so near is tried in the model.
EVEN_GAIN = 2.0
# The log odds below which a term is no longer in doubt. It would add under 2% of its variance.
RULED_OUT = -4.0
# What BIC counts at least. It then lets in one false term in three hundred.
FEWEST_OBSERVATIONS = 100
# A gain in l on the head for which an interaction that another may mimic is tried in the model.
WORTHY_GAIN = 1.0
# Observations' worth of belief in a term's φ, at least. A main effect has one for each column, and
# an interaction as many as the placebos vouch for.
TRUST = 40
# The variance of log φ that more placebos cannot remove: they are like their covariate to a tenth.
LEAST_DOUBT = 0.01
# The share of a variance that one thing explains of another that it mimics. It also makes a
# covariate an index, if all sites have so much in common.
MIMICKED = 0.9
# Positive eigenvalues with which an axis does without the rest, where the evidence is even.
ENOUGH_VECTORS = 12

# The smoothness of a calibrated fit's terms
# ------------------------------------------
# The prior sd by which α may fall short of 1, which is the kernel itself.
ROUGHNESS = 0.25
# The eighth column keeps a twentieth of the first's sd, or intervals would be far too narrow.
PATTERNS, MOST_FALL = 8, 6.0
# The slowest time vectors, in which a drifting covariate lives. They must not shape the noise.
DRIFT_VECTORS = 2
# The factors on its squared range in time that a slope may choose from: up to 64 steps.
PACES = 1.0, 8.0, 64.0, 512.0, 4096.0
# The highest power on an axis's eigenvalues in the intercept's interaction: all but a cut-off.
STEEPEST_NOISE = 12.0

# Covariates and their placebos
# -----------------------------
# The share of its variance that a parabola explains beyond chance, for a covariate that drifts.
LASTING = 0.25
# The share of a covariate's variance between sites, below which that map is not worth more time.
BETWEEN_SITES = 0.25
# The correlation of rises and falls for a covariate that is the response's past. It allows for a
# few revised values.
LAGGED = 0.95
# The times that a record needs for its shifts to differ, and the sites for their signs to.
FEWEST_UNITS = 8
# As a share of the record. A shorter one would keep the tie to y.
LEAST_SHIFT = 0.1
# For each covariate. They give one column's φ to a quarter, and a pool holds many columns.
PLACEBOS = 32
# Neighbourhoods for each spatial vector, so that the basis cannot see into one. A placebo's map has
# as many sites for each broad pattern, so that most of a rough map stays where it is.
SITES_TO_A_VECTOR = 4

# φ
# -
# A white covariate's φ stays 1 within this much in log φ: an eighth of a standard error.
PHI_MATTERS = 0.25
# Octaves of the spatial rank over which log φ stays alike.
PHI_OCTAVES = 4.0
# The prior variances of log φ that are tried, from all but none to a factor of 15.
PHI_SPREADS = 0.03, 0.09, 0.27, 0.81, 2.43, 7.29
# The ranks of time vectors that part slow, middling and fast pools.
PHI_BANDS = 4, 32
# Rows whose mean square is as uncertain as the unevenness of noise is in general.
PHI_FEW_ROWS = 16
# Standard errors by which a thinned sample's shared part is raised, since its error is scaled up
# with it. So is the clustered φ beside a map, which can only lower another.
PHI_HIGH = 1.0
# A typical φ below which the noise beyond a basis does no harm. At 1, the seed would often decide.
PHI_HARMLESS = 1.5
# The factor by which φ must move, as a family's passes settle, to be worth another round: that is
# √2 in a standard error. With long-tailed counts, the first φ can be several times too low.
PHI_STALE = 2.0
# A serial correlation at which slow noise has nine times the power of fast.
PERSISTS = 0.5
# At Hurst's 0.7, noise has this much more power at a drift's frequency than at its placebos'.
LONG_MEMORY = 1.5
# The variance of log φ from the three or so slowest waves of one series.
ONE_SERIES = 1.0
# An intercept that leaves a column this share of its information is no rival to it.
RETAINED = 0.5

# Sites and weights
# -----------------
# The sd of their log variances below which sites count as alike. Weights would gain 1%.
ALIKE_SITES = 0.15
# Degrees of freedom below which an estimated weight has no finite variance.
FEWEST_FREEDOM = 5
# In typical sites: a constant record proves little.
HEAVIEST_SITE = 30.0
# The share of the cells, by the user's weights, whose scatter bounds σ².
LIGHTEST_CELLS = 0.25
# The response's variance over the least that a weight may claim for the noise.
SHARPEST_CELL = 100.0
# Binary digits below a typical weight, at which one is a zero that float32 or float64 has rounded.
SINGLE_ZERO, DOUBLE_ZERO = 21, 44
# Binary digits that must part such a weight from the next, since real ones tail off without a gap.
ZERO_GAP = 10
# The AR(1) correlation beyond which a site's level is all but lost.
MOST_FILTER = 0.98

# The bases that the data choose
# ------------------------------
# An edge between sites that is so many times the next shorter is a leap, and sets no range.
GAP = 3.0
# The range on knots, in their spacings. With less, a smooth field would sag between them.
KNOT_RANGE = 4.0
# What a step to the north may count: more, and on a flat map less. Each is tried if the last paid.
STRETCHES = (3.0, 9.0), (1 / 3, 1 / 9)
# Rows at the mean variance, towards which a site's own is shrunk while maps are compared.
PRIOR_ROWS = 8
# In l, which other vectors can gain on what is only noise, in sparse data or shared by sites.
GAIN_PER_VECTOR = 0.05
# The share of the best gain at which a long range is tried with a stretch.
WORTH_STRETCHING = 0.9
# The variance of the log of the sites' variances, from which the prior may follow them.
UNEVEN_SITES = 0.25
# The fall in log|covariance|, over all sites, for which a short axis gets cosines.
CLEAR_TURN = 20.0
# Rows of Γ in which detail in time is sought, since it shows first in the broadest.
BROADEST_ROWS = 8
# Observations that a column needs: for a rank to double, and of an interaction on knots in time.
FEWEST_PER_COLUMN, USUAL_PER_COLUMN = 2, 10
# The share of the residuals' variance for which a rank doubles: a twentieth of their sd.
WORTHWHILE_DETAIL = 0.1
# The share of the cells up to which a covariate is measured from its usual value, not its mean.
RARE_EVENT = 0.25

# Wild cells
# ----------
# That of an exponential variable, beyond which residuals are heavy-tailed.
WILD_KURTOSIS = 9.0
# Cells among which the squared residuals are in effect shared, if they rest on few.
WILD_CELLS = 300
# What one cell may count for while terms are screened, in mean deviances.
WILD_DEVIANCE = 9.0
# Times that limit, for a cell that would wreck a fit. The limit then stays for the fit itself.
GROSS_DEVIANCE = 1000.0

# Families
# --------
# The share of its first working weight that a direction has left, if the likelihood has no maximum.
SEPARATED = 1e-6
# The logistic variance, as the most error in η. Labels whose answers are all alike have no end.
MOST_BLUR = pi**2 / 3
# The share of the typical variance below which a fraction says little of the dispersion.
TELLING_FRACTION = 0.05
