"""The table of the thresholds by which a method is chosen, stopped or doubted.

Costs are counted in floating-point operations (flops) and never in seconds, so the speed and the
load of a machine change no decision. Its memory can: a solver that does not fit is passed over.

Each section names the cases of `make bench` that show the effect of a change to it. After a change,
`python -m tests.yardstick.record --compare` lists the fits that moved. A constant that belongs to
the inside of one algorithm, such as the memory of Anderson's method, stands beside that algorithm.
The terms are explained in docs/architecture.md.
"""

# Which solver. Cases: blur_sizes, scan_sizes, exact_sweep.
EXACT_FLOPS = 1.5e11  # The costliest exact sweep that is chosen; it takes a few seconds.
EXACT_FLOPS_IMAGE_FIELD = 3e10  # The same under an ImageField, where CG is well preconditioned.
EXACT_FLOPS_LINEARISED = 1e10  # The same for a nonlinear map, which is analysed in every sweep.
EXACT_FLOPS_PER_ROW = 2e4  # This much for each row is always allowed, as no solver needs less.
SPARSE_ANALYSIS_FLOPS = 3e7  # A sweep cheaper than this does not repay a sparse analysis.
ONE_THREAD_UNKNOWNS = 20_000  # Up to this size, a second thread does not speed up a step of CG.
ONE_THREAD_FLOPS = 3e9  # Such a fit keeps to one thread if its sweeps are also cheaper than this.

# A warm-up by CG, and the exact finish after it. Cases: blur_sizes, release_exact, ablations.
WARM_UP_FLOPS = 1.2e9  # The cost of an exact sweep from which a warm-up saves time.
WARM_UP_SWEEPS = 200  # The most sweeps of a warm-up.
WARM_UP_CHANGE = 5e-3  # The change at which the weights are settled enough to plan the finish.
FINISH_FLOPS = 4e10  # An exact finish is always made if its sweeps are cheaper than this.
FINISH_UNKNOWNS = 10_000  # Beyond this size that limit falls with the size's fourth power.
FINISH_SWEEPS = 5  # The cost of an exact finish with its analysis, in exact sweeps.
FINISH_IMAGE_FIELD_FACTOR = 8  # An ImageField makes a finish this many times longer.
FINISH_TOLERANCE = 1e-3  # The default tolerance of the exact sweeps after a warm-up.
COSTLY_FINISH_FLOPS = 4e9  # Before a finish with costlier sweeps, the warm-up takes finer probes.
COSTLY_FINISH_COLOURS = 48  # The colours of those probes, after which one exact sweep is enough.
THINNING_EXCESS = 8.0  # The share of information that thinning may invent, over the tolerance.

# Which rules. The study models/agreement.py shows their effect.
SECOND_ORDER_UNKNOWNS = 600  # The most unknowns for which a map's second derivatives are formed.
SECOND_ORDER_WORK = 2e7  # The most numbers that the map may compute for them.
MOST_PREDICTORS = 32  # The most for one datum. Its rows grow as the square of their number.
DATUM_NODES = 27  # The cubature over them gives a datum at most so many nodes,
DATA_NODES = 40_000  # and all data together so many, unless each has fewer than ten.
WEAK_DATA_WIDENING = 0.05  # Data under a link are propagated if that widens a std by this share.
WEAK_DATA_SCALE_BIAS = 0.5  # They also are if it moves a scale by so many standard deviations.
WEAK_DATA_FLOPS = {"normal": 4e11, "thorough": 4e12}  # By effort, the budget for that second fit.
WEAK_DATA_SWEEPS = 30  # What that fit needs.
WEAK_DATA_MOST_SWEEPS = 200  # It is given up after so many.
WEAK_DATA_SWEEPS_INTEGRATED = 300  # What it needs at all nodes together, if sites are integrated.
PROPAGATION_FLOPS_PER_ROW = 1e5  # What the tilted moments of one row under a link are worth.

# Pictures by the local spectrum. Cases: picture_sizes, error_bars, megapixel.
PICTURE_FLOPS_PER_UNKNOWN = 1e6  # What the bookkeeping of an exact sweep is worth.
PICTURE_IMAGE_FIELD_FACTOR = 4  # An ImageField makes an exact fit this many times longer.
PICTURE_EXACT_FLOPS = {"quick": 1e9, "normal": 5e9}  # By effort, the costliest exact picture.
PICTURE_INTEGRATED_FLOPS = {"quick": 0.0, "normal": 1e9}  # The same with integrated scales.
BORDER_UNKNOWNS = 4000  # The most other unknowns that may stand beside such a picture.
SPECTRAL_DRAW_BUDGET = {"quick": 50_000, "normal": 400_000}  # Draws times unknowns in one pass.
SPECTRAL_ACCURACY = 0.11  # Normal effort takes more draws while error bars are less precise.
SPECTRAL_CHECK_SWEEPS = 6  # Draws check the formula after every so many sweeps.
SPECTRAL_SWEEPS = 60  # The formula is given up if the fit has not converged by then.
SPECTRAL_DIVERGED_CHANGE = 100.0  # It is given up at once after a sweep with this change.

# Which sites are integrated, and on how many nodes. Cases: hierarchical, numpyro.
MAX_DIMENSIONS = 36  # The most coordinates that are integrated numerically.
FEW_DIMENSIONS = 8  # Up to so many are integrated before any approximation is considered.
MAX_DIMENSIONS_BESIDE_MAP = 2  # The same beside a linearised map; any more are linearised too.
WIDE_LOG_PRIOR = 0.6  # A prior whose log has this spread is too wide to be linearised in the log.
INTEGRATION_FLOPS = 4e11  # The budget for the fits at all nodes of one quadrature rule.
CHEAP_INTEGRATION_FLOPS = 1.2e10  # Beyond this, normal effort is content with INTEGRATION_ERROR.
REPLAYED_CALL_FLOPS = 3e6  # What one replayed torch call, or one fragment, is worth at a node.
SWEEP_OVERHEAD_FLOPS = 3e7  # What the fixed overhead of a sweep is worth.
SWEEP_FLOPS_PER_ROW = 2e3  # What the fragments' work on one row is worth.
CUBATURE_OVERHEAD_FLOPS = 2e8  # What the rule for any predictors adds to a sweep,
CUBATURE_FLOPS_PER_ROW = 5e4  # and for each of its rows.
NONLINEAR_MAP_FLOPS = 500  # The same for each number that a map computes, in each direction.
SWEEPS_PER_NODE = 5  # What a node's fit needs, unless its first sweep is exact.
SWEEPS_PER_TRACE = 5  # What it is worth to trace the model again at a node.
UNBOUNDED_SWEEPS_FACTOR = 4  # Propagation and linearisation need this many times more.
GRADIENT_DIMENSIONS = 3  # From so many dimensions on, the search uses the evidence's gradient,
GRADIENT_WORK = 4e6  # unless rows that vary need a replay of more numbers for it.
MIN_NODES = 16  # Scales are left to mean field if fewer nodes than this are affordable.
FEW_NODES = 64  # With fewer than this, the search follows one peak and looks for no others.
MANY_NODES = 512  # With this many, the search needs no plain fit to start from.
NODES_BEFORE_CHAINS = 200  # In more than a few dimensions, the check takes over here,
EXACT_NODES = 600  # or here, if a rule that converged would be exact and need no check.
MAX_NODES = 4096  # The most nodes of one rule.
MAX_NODE_ROWS = 2**27  # The most rows at all nodes together, which bounds the memory.
INTEGRATION_TOLERANCE = 0.02  # The error that a rule aims for, in standard deviations.
INTEGRATION_TOLERANCE_UNBOUNDED = 0.04  # The same under EP or a linearisation, which err as much.
INTEGRATED_BOUNDED_UNKNOWNS = 500  # With more, as in a picture, only "thorough" integrates scales.
MANY_ACTIVE_BOUNDS = 16  # More unknowns than this at a bound inflate an integrated noise level.
REPLAYED_CALLS = 100  # With more torch calls to replay at a node, small blocks are integrated too.
TRACED_CALLS = 32  # With more linear calls to trace at a node, autograd finds the rows instead,
TRACED_CALL_WORK = 2e5  # if it computes fewer numbers than this for each call.

# When the sweeps stop. A change is measured by `relative_change`. Cases: dense_loop, lasso.
TOLERANCE = 1e-6  # The default, unless a solver or a fragment asks for a looser one.
TOLERANCE_LINEARISED = 1e-4  # The default under a linearisation, far below what that errs by.
REFINE_CHANGE = 3e-3  # The least change at which a coarse solver or rule is refined.
REFINE_CHANGE_IMAGE_FIELD = 0.1  # The same under an ImageField, which few probes lead astray.
REFINE_TOLERANCES = 3  # A solver is refined by this multiple of its tolerance, above its own noise.
EXTRAPOLATION_STREAK = 2  # So many extrapolated sweeps in a row must be small, as one may stall.
MOMENTUM_STREAK = 3  # The same under momentum, which pauses as it turns.
REFINEMENT_PATIENCE = 15  # A refined rule must halve the change within so many sweeps.
FAILED_SOLVE_SWEEPS = 2  # A fit is given up after so many sweeps whose solves did not converge.
COLLAPSE_CHECK_SWEEPS = 5  # The scales are checked for a collapse after every so many sweeps.
SWEEPS_BEFORE_CHAINS = 400  # After so many, the check takes over from a linearised fit.
NODE_GAIN = 2e-3  # A node's fit stops when a sweep gains fewer nats than this.
NODE_CHANGE = 0.03  # That gain counts only if the sweep's change is also below this.
NODE_TOLERANCE = 1e-3  # The tolerance of a node's fit if it has no exact bound.
NODE_SWEEPS = 300  # The most sweeps at a node with an exact bound, or from the reserve below.
NODE_OWN_SWEEPS = 20  # Under vb.fit, a node without an exact bound may always make so many.
NODE_RESERVE_SWEEPS = 2000  # All such nodes together may make so many more.
NODE_HORIZON = 100  # A node is given up if so many sweeps at its pace would not reach the best.
NODE_GRACE_SWEEPS = 8  # No node is given up within its first so many sweeps.

# When and how far sweeps are extrapolated. Cases: lasso, small_pictures, ablations.
EXTRAPOLATION_CHANGE_MULTIMODAL = 1e-2  # Among many optima it waits for this change.
EXTRAPOLATION_CHANGE_CHAIN = 1e-4  # The same for LS-APC, whose optima lie closer together.
EXTRAPOLATION_CHANGE_EP = 0.05  # The same for expectation propagation.
MOMENTUM = 0.9  # The largest share of the last step that momentum carries on.
MOMENTUM_SPECTRAL = 0.6  # The same where the solver lengthens the slowest steps itself.
MACKAY_ROWS = 100  # The rows for each element of a scale from which it gets MacKay's update.
MACKAY_STATEMENTS = 16  # The most sample statements over which that update is worth its cost.

# Several starts. The studies models/source_term.py and models/agreement.py show their effect.
SCREENING_SWEEPS = 200  # The most sweeps from each start of a model that may be multimodal.
SCREENING_TOLERANCE = 1e-3  # The tolerance of those sweeps.
SCREENING_SWEEPS_CHAIN = 400  # LS-APC gets more, since it lingers on plateaus.
SCREENING_TOLERANCE_CHAIN = 1e-4  # For the same reason it gets a tighter tolerance.
WIDER_RESTARTS = 3  # The most restarts from wider scales.
RESTART_GAIN = 3.0  # The nats by which a restart must beat the fit to replace it.
SUPPRESSED_SHARE = 0.01  # A scale is too narrow if the data's share in its rows is below this.
DISTINCT_STDS = 1.0  # Two optima differ if some mean differs by this many standard deviations.
DISTINCT_NATS = 0.1  # They also differ if exact solvers give bounds this far apart.
MISFIT_STDS = 4.0  # Data misfit if their log density is this many stds below that of replicates,
MISFIT_NATS = 12.0  # or if one datum's is this many nats below, beyond the log of their number.
NOISY_SHARE = 0.2  # A learned noise with this share of the data's variance may hide a misfit.
FURTHER_STARTS = 64  # The most random starts of a linearised map whose optimum leaves a misfit.
FURTHER_STARTS_NOISY = 8  # The same if a misfit is only possible.
NODES_PER_START = 6  # Such a start is worth so many of an integration's affordable nodes.
FURTHER_DRAWS = 16  # After a misfit, an integration tries so many points for each coordinate.
FURTHER_DRAWS_BATCHED = 256  # The same if they need no fits, and so are evaluated at once.
FURTHER_ROUNDS = (1, 4, 16)  # Each round of that search takes this multiple of those points.
TOWERING_NATS = 12.0  # A peak this far above the others ends a search for a possible misfit.
NODES_PER_DRAW = 2  # A round takes at most the affordable nodes divided by this.
BATCHED_SEARCH_WORK = 2e8  # The most numbers that a batched round computes; it takes seconds.

# The check of a fit, and the batched sampler. Cases: chains, checked_fits.
CALL_FLOPS = 1e5  # What the overhead of one replayed torch operation is worth.
ELEMENT_FLOPS = 30.0  # What one number of its result is worth.
FACTOR_FLOPS = 100.0  # A solve with a block's factor is worth this times its size to the power 1.5.
ONE_THREAD_BATCH_FLOPS = 2e8  # A second thread does not speed up a cheaper batch of gradients.
MIXTURE_DIMENSIONS = 40  # Up to this size, peaks are searched for and the proposal is a mixture.
CHECKED_SIZE = {"quick": 0, "normal": 1000, "thorough": 20_000}  # The most unknowns of a check.
SAMPLED_SIZE = {"quick": 1000, "normal": 1000, "thorough": 4000}  # The same for the last resort.
CHECK_FLOPS = {"normal": 1.2e11, "thorough": 1.2e12}  # A check's budget: some seconds, or tens.
CORRECTION_FACTOR = 5  # The budget is this many times larger for a fit that is in doubt.
AGREED_SHIFT = 0.2  # A fit is confirmed if its means are surely within so many stds,
AGREED_LOG_RATIO = 0.13  # and the logs of its stds within this.
PRECISE_ERROR = {"normal": 0.028, "thorough": 0.01}  # Chains that correct a fit aim for this error,
USABLE_ERROR = 0.06  # and may have this one once the budget is spent. Both are in stds.
MIXED_R_HAT = 1.1  # Chains have mixed if no R-hat is above this.
TAILED_KURTOSIS = 6.0  # Above this, importance sampling looks further into the tails.
HEAVY_KURTOSIS = 12.0  # Above this, moments are compared without the tails that draws miss.
BOUNDLESS_TAIL = 0.25  # Above this Pareto index no fourth moment exists, and a std hardly settles.
WEAK_ROW_VARIANCE = 1.0  # Unchecked scales are doubted if linked rows have more mean variance,
WEAK_ROWS_PER_UNKNOWN = 1.5  # under EP only if there are more distinct rows than this per unknown.
STUCK_R_HAT = 1.2  # Above this, the posterior is too hard for its closed-form fit to be trusted.
UNSEEN_PEAK_MASS = 0.05  # A warning is due if missed peaks seem to hold this share of the mass.
WEIGHTED_DRAWS = 1500  # Importance sampling aims for so many effective draws.
WEIGHTED_DRAWS_EXTERNAL = 600  # The same if each draw calls a solver outside torch.
TRUSTED_PARETO_K = 0.5  # Importance weights settle a check only if their tail is lighter than this.
DIVERGENT_SHARE = 0.01  # Chains are doubted if more of their trajectories diverge.

# When a result is doubted. docs/trust.md describes the diagnostics.
RIVAL_NATS = 5.0  # Another optimum matters if its bound is within so many nats of the best.
RIVAL_STDS = 3.0  # It also has to lie this far away for the error bars not to cover it.
NONLINEARITY = 0.5  # The departure from linear, in standard deviations, that spoils error bars.
COLLAPSED_SCALE = 1e-11  # A scale that has shrunk by this factor from its start is lost for good.
FLAT_SCALE = 1e-6  # The same for a prior's scale whose rows also hold no signal.
FLAT_SIGNAL = 0.01  # Rows hold no signal if their means have this share of their variances' energy.
COPYING_LEVERAGE = 0.95  # A fit with a higher mean leverage reproduces its data.
NARROW_RATIO = 0.55  # A scale's interval is too narrow below this share of its true width.
NARROW_RATIO_MIXTURE = 0.44  # The same under a scale mixture, where a half is usual.
UNCERTAIN_LOG_SCALE = 0.15  # A scale whose log has less spread is known well enough in any case.
EDGE_MISFIT = 1.4  # A blur's boundary is blamed if the edge has this multiple of the usual misfit.
INTEGRATION_ERROR = 0.06  # The error, in standard deviations, of a rule that has not converged.
PARETO_K = 0.7  # Importance weights with a heavier tail than this cannot be trusted.
LOST_NODE_WEIGHT = 0.01  # The share of the posterior at which failed nodes are reported.

# When the model misses the data. The study models/misfit.py counts false and missed alarms.
COPIED_LEVERAGE = 0.85  # Under a learned noise level, a higher mean leverage is reported.
COPIED_LEVERAGE_STATED = 0.5  # A stated level is compared with the data above this mean leverage.
UNDERSTATED_VARIANCE = 3.0  # It is reported if they have white noise of this multiple of it.
CORRELATED_POWER = (
    2.0  # A band of residuals is reported if it surely has this multiple of its share.
)
UNEVEN_VARIANCE = 5.0  # So are residuals whose variance varies by this factor with the signal,
UNEVEN_EXCESS = 1.5  # if it is somewhere this multiple of what the model expects.
EXCESS_VARIANCE = 1.8  # So are residuals with this multiple of the expected variance,
TRUSTED_RESIDUAL = 0.25  # which counts as at least this share of the noise's.
BRIGHT_RIM = 0.5  # A scan's rim may exceed what lies within by this share of its typical value.
UNSEEN_DIRECTION = 0.01  # A direction is undetermined below this share of the best one's weight.
RING_DEPTH = 0.02  # A star's ring is reported if it is deeper than this share of its height,
RING_STDS = 5.0  # and than so many standard deviations.
WRONG_PSF = 0.3  # A PSF with a larger relative error is reported, and not only allowed for.

# Tiles. The benchmark `tile_agreement` has set these. Those by number are by the grid's dimension.
TILE_OVERLAP = {1: 64, 2: 16, 3: 6}  # A tile sees so many pixels beyond one width of the PSF.
TILE_SAMPLE_VALUES = 2**19  # The global scales are fitted to about so many values,
TILE_PATCH_PIXELS = {1: 2**14, 2: 128**2, 3: 32**3}  # in patches of so many pixels,
TILE_PATCH_PSFS = 4  # which are at least so many PSFs wide.
SEAM_QUANTILE = 0.9  # Two tiles have a seam if this quantile of their distances along a border
SEAM_STDS = 0.5  # is more than so many standard deviations,
SEAM_SPACING = 3  # in the median of three layers that lie so many pixels apart.
