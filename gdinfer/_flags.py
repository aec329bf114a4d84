"""What can be wrong with a step, what each fault spoils, and how to say it.

Only `diagnostics` raises these flags. Every other package may read them.
"""

import enum


class Flag(enum.IntFlag):
    """The bits of `Path.flags` and `Theory.flags`. The risk is the estimated test error.

    Attributes:
        DIVERGED: The loss blew up, or something is not finite.
        OSCILLATING: The iterates swing back and forth without settling.
        LOSS_JUMPS: The derivative of the loss jumps.
        UPDATE_JUMPS: The prox or the optimiser's update jumps.
        COUPLED: The update mixes coordinates, beyond a few norms or sums.
        BAD_TARGETS: y is outside what the loss accepts.
        BAD_SCALE: The entries of A do not have variance 1/n.
        STRONGLY_CORRELATED: The columns of A are correlated enough to spoil the risk.
        CORRELATED: The entries of A are too far from independent for intervals. The risk holds,
            unless another flag says that it does not.
        UNEQUAL_ROWS: The rows differ enough in length or leverage to spoil the risk.
        SMALL_BATCH: Set with FLAT where a minibatch of too few rows is the cause.
        FLAT: The mean curvature is not clearly positive, in some direction. The risk still holds.
        KINK: Autodiff is wrong at an exact 0. Derivatives were taken next to it, so all holds.
        WRONG_COVARIANCE: A does not match the covariance that was given. The risk still holds.
        UNRESOLVED: With `Correlated`, a step so far had no curvature to measure the matrices by.
        POOR_APPROXIMATION: The recursion's `memory` has too few slots.
        COARSE_INTERVALS: It has too few for the intervals. The risk still holds.
        NOISY: A few terms dominate τ or ρ, so that their sampling error spoils the risk.
        NOISY_INTERVALS: Negative curvature has amplified the sampling error of τ. The risk may
            still be close.
        FITTED_START: `init` looks fitted to this A.
        IDENTICAL_UNITS: Two outputs have the same coefficients and gradient. The risk still holds.
        LARGE_HEAD: The head has overfitted enough to make the risk too low.
        BAD_LABELS: The multinomial loss was given labels outside 0…k.
        OPTIMIZER_JUMPS: Set with UPDATE_JUMPS where the optimiser is the cause.
        NEEDS_SIZE: State evolution met an update that depends on n, and was not told n.
        OTHER_DATA: A `State` was given another A than it started with.
        OTHER_RESPONSES: A `State` was given another y than it has been trained on.
        MEMORY_FULL: A traced `step` went past the end of an exact memory.
        NOT_INDEPENDENT: With folds, A does not look like independent entries of variance 1/n, and
            no `design` was given. The risk still holds.
        MANY_OUTPUTS: The outputs are too many for tests of features. The risk still holds.
    """

    DIVERGED = 2**0
    OSCILLATING = 2**1
    LOSS_JUMPS = 2**2
    UPDATE_JUMPS = 2**3
    COUPLED = 2**4
    BAD_TARGETS = 2**5
    BAD_SCALE = 2**6
    STRONGLY_CORRELATED = 2**7
    CORRELATED = 2**8
    FLAT = 2**9
    KINK = 2**10
    WRONG_COVARIANCE = 2**11
    UNRESOLVED = 2**12
    POOR_APPROXIMATION = 2**13
    COARSE_INTERVALS = 2**14
    NOISY = 2**15
    NOISY_INTERVALS = 2**16
    FITTED_START = 2**17
    IDENTICAL_UNITS = 2**18
    LARGE_HEAD = 2**19
    BAD_LABELS = 2**20
    OPTIMIZER_JUMPS = 2**21
    NEEDS_SIZE = 2**22
    OTHER_DATA = 2**23
    MEMORY_FULL = 2**24
    NOT_INDEPENDENT = 2**25
    MANY_OUTPUTS = 2**26
    OTHER_RESPONSES = 2**27
    UNEQUAL_ROWS = 2**29
    SMALL_BATCH = 2**30


UNSTABLE = Flag.DIVERGED | Flag.OSCILLATING
# These are told only to those who ask for intervals or p-values.
ONLY_INTERVALS = int(
    Flag.CORRELATED
    | Flag.FLAT
    | Flag.SMALL_BATCH
    | Flag.WRONG_COVARIANCE
    | Flag.COARSE_INTERVALS
    | Flag.NOISY_INTERVALS
    | Flag.IDENTICAL_UNITS
    | Flag.NOT_INDEPENDENT
    | Flag.MANY_OUTPUTS
)
SPOILS_INTERVALS = sum(flag for flag in Flag if flag is not Flag.KINK)
SPOILS_HELD_OUT_TESTS = SPOILS_INTERVALS - Flag.FLAT - Flag.IDENTICAL_UNITS
SPOILS_ALL = SPOILS_INTERVALS - ONLY_INTERVALS

# The faults that make the problem itself ill-posed, and so raise an error.
ERRORS = {
    Flag.BAD_TARGETS: (
        "y is outside what the loss accepts. The logistic and hinge losses take labels -1 and +1, "
        "so pass 2 * y - 1 for 0/1 labels; the Poisson loss takes counts of at least 0."
    ),
    Flag.BAD_LABELS: (
        "The multinomial loss takes whole-number labels from 0 to outputs, and y has others. With "
        "c classes set outputs=c - 1, and number them with numpy.unique(y, return_inverse=True)[1]."
    ),
    Flag.OTHER_DATA: (
        "This state was started on another A. A run must keep its data; for new data, start anew."
    ),
    Flag.COUPLED: (
        "The update couples coordinates through more than a few norms or sums, as a "
        "preconditioning matrix, L-BFGS or smoothing across features do, and the Onsager recursion "
        "cannot follow that. Pass folds=10, which takes any update."
    ),
    Flag.NEEDS_SIZE: (
        "The update depends on a norm or sum over all n coordinates, and a sampler does not tell "
        "n. Give signal as a vector of the real length."
    ),
    Flag.LOSS_JUMPS: (
        "The derivative of the loss jumps, as for the absolute, quantile or hinge loss, or a ReLU. "
        "Autodiff misses a jump, so the Onsager recursion would be wrong. Pass folds=10, which "
        "takes any loss. Or use a smooth stand-in: losses.pseudo_huber, smoothed_quantile or "
        "logistic, and jax.nn.softplus or gelu for ReLU."
    ),
    Flag.OPTIMIZER_JUMPS: (
        "The optimiser's update jumps at step after step, as a sign does. Autodiff misses a jump, "
        "so the Onsager recursion would be wrong. Pass folds=10, which takes any optimiser. Or use "
        "a smooth one such as optax.adam."
    ),
    Flag.UPDATE_JUMPS: (
        "The prox's update jumps, as a hard threshold does. Autodiff misses a jump, so the Onsager "
        "recursion would be wrong. Pass folds=10, which takes any prox. Or use a continuous one "
        "such as prox.l1; with prox.mcp or prox.scad, lower the step size or raise gamma."
    ),
}

_NOT_INDEPENDENT = (
    "The entries of A do not look independent with mean 0 and variance 1/n, so the intervals do "
    "not hold. Pass design=gdinfer.Correlated(); gdinfer.check_design(A) gives details."
)

CAUSES = ERRORS | {
    Flag.DIVERGED: "Descent diverged. Lower the step size.",
    Flag.OSCILLATING: (
        "Descent oscillates without settling, and the estimates drift from the truth. Lower the "
        "step size, or pass folds=10 to follow the run as it is."
    ),
    Flag.BAD_SCALE: (
        "A is not scaled as assumed: with n columns, its entries must have variance 1/n. "
        "Standardise the columns and divide by sqrt(n). Or pass folds=10, which estimates the test "
        "error for any A."
    ),
    Flag.STRONGLY_CORRELATED: (
        "The columns of A are correlated, not centred or of unequal variance, so the estimated "
        "test error may be over 5% off. Pass folds=10, which takes any A, and for intervals "
        "design=gdinfer.Correlated() too. gdinfer.check_design(A) gives details."
    ),
    Flag.CORRELATED: _NOT_INDEPENDENT,
    Flag.UNEQUAL_ROWS: (
        "The rows of A differ in length or in leverage, and the Onsager recursion treats all rows "
        "alike, so the estimated test error may be over 5% off. Pass folds=10, which takes any A."
    ),
    Flag.SMALL_BATCH: (
        "The minibatch has too few rows for the default intervals, which use only that step's "
        'batch. The estimated test error holds. Pass debias="held_out", which uses all rows at '
        "every step and gives much narrower intervals."
    ),
    Flag.FLAT: (
        "The mean curvature (second derivative) of the loss is near 0, singular or negative. "
        "Debiasing divides by it, so the intervals do not hold; the risk does. With "
        'debias="held_out", feature_pvalues() does without it. For intervals, use other steps or '
        "fewer outputs, or start nearer to the signal; a Huber loss may need a larger delta."
    ),
    Flag.WRONG_COVARIANCE: (
        "A does not match the covariance given, or its rows differ in length more than normal rows "
        "would. So the intervals do not hold; the risk does. Give the covariance of a row of "
        "sqrt(n) * A, with centred columns, or give none."
    ),
    Flag.UNRESOLVED: (
        "The mean curvature (second derivative) of the loss vanished at a step, so with "
        "design=Correlated() the recursion cannot measure the overfitting from there on. Pass "
        "folds=10, which needs no curvature."
    ),
    Flag.POOR_APPROXIMATION: (
        "The recursion summarises past steps in a fixed number of slots, and has too few slots for "
        'this run, so the risk and the intervals may be off. Pass memory=96 or memory="exact". Or '
        "pass folds=10, which needs no slots."
    ),
    Flag.COARSE_INTERVALS: (
        "The recursion summarises past steps in a fixed number of slots, and has too few slots for "
        'the intervals; the risk holds. Pass memory=96 or memory="exact". Or pass '
        'debias="held_out", whose intervals need no more slots than the risk.'
    ),
    Flag.NOISY: (
        "A few rows or coefficients dominate the correction for overfitting, so the risk and the "
        "intervals may be far off. This is usual late in the training of a network. Pass folds=10, "
        "which needs no such correction. Or make descent less steep: lower the step size or the "
        "momentum, raise an adaptive optimiser's eps or a concave penalty's gamma, or start "
        "further from a saddle point."
    ),
    Flag.NOISY_INTERVALS: (
        "Rows at which the loss curves downwards have amplified the noise in the debiasing "
        "correction, so intervals and p-values do not hold. This happens while descent leaves a "
        "saddle point, and once a network overfits. Pass folds=10. Or use an earlier step, more "
        "rows, or a better start such as gdinfer.spectral_start."
    ),
    Flag.FITTED_START: (
        "init looks fitted to this A, so the risk would be too low and the intervals wrong. To go "
        "on from an earlier fit, keep its state: gdinfer.start, then gdinfer.advance. For a "
        "spectral start, use gdinfer.spectral_start."
    ),
    Flag.IDENTICAL_UNITS: (
        "Two outputs have the same coefficients and the same gradient, so descent cannot tell them "
        "apart. The risk holds and the intervals do not. Give init small random values."
    ),
    Flag.LARGE_HEAD: (
        "The head has begun to overfit, which the Onsager recursion does not correct for, so the "
        "estimated test error may be over 5% too low. Pass folds=10, which takes a head of any "
        "size. Or train fewer of its numbers (about one per 60 rows is safe), or freeze it with "
        "head_rate=0."
    ),
    Flag.OTHER_RESPONSES: (
        "This state was trained on another y. If the new y was made from a fit to these rows, as "
        "in self-distillation, the risk is too low and the intervals are wrong. Pass the same y "
        "throughout, and transform it inside the loss if need be; a dict can hold several "
        "responses. For new responses, start anew."
    ),
    Flag.MEMORY_FULL: (
        'A state with memory="exact" has room for the steps of its Descent only, and cannot grow '
        "inside a compiled loop. Start it with more steps, or with a number of slots."
    ),
    Flag.KINK: (
        "Autodiff gives a wrong derivative of the loss or prox at a kink at exactly 0, which this "
        "run hit. Derivatives were taken just next to it, so the results hold. Use "
        "jax.nn.softplus or jnp.where to avoid this."
    ),
    Flag.NOT_INDEPENDENT: _NOT_INDEPENDENT,
    Flag.MANY_OUTPUTS: (
        "There are too many outputs, relative to the features or the samples, for intervals and "
        "tests, which would reject too often; the risk holds. Use fewer units, or more data."
    ),
}
