"""Whether the data has determined an identified model's coefficients."""

from streamflow.arrays import Floats, Integers
from streamflow.kernels.jit import routine
from streamflow.kernels.stepping.fields import Fields

# Running means, over the updates of all coefficients.
NO_EVIDENCE = {
    "seen": 0,
    "error": 0.0,  # the prediction error's square
    "newest": 0.0,  # the last such square
    "change": 0.0,  # the square of the output's change from one sample to the next
    "bend": 0.0,  # the square of the change of that change
    "level": 0.0,  # the output
    "swing": 0.0,  # the square of its distance from that
    "oversampled": 0,  # a count of the updates that seemed so
    "holds": True,  # what the last update of all coefficients found
}
MEMORY = 200
# A coefficient is still the first guess while it has over this share of its first variance.
UNTOUCHED = 0.01
# The input's coefficients must be known to this share of their size.
ROUGHLY = 0.25
# A model explains the output if its error has under this share of the output's variance. But if that error is over
# the second share of the output's bends, those are noise, and least squares gives wrong poles.
EXPLAINS, NOISY = 0.5, 0.1
# After this many such updates, the capture is taken to be oversampled for good.
PASSING = 100


@routine
def note(evidence: Fields, output: float, phi: Floats, na: int, error: float) -> None:
    """`phi` begins with minus the last `na` outputs."""
    change = output + phi[0]
    bend = change + phi[0] - phi[1] if na > 1 else change
    evidence.seen = min(evidence.seen + 1, MEMORY)
    evidence.level += (output - evidence.level) / evidence.seen
    evidence.newest = error * error
    evidence.error += (error * error - evidence.error) / evidence.seen
    evidence.change += (change * change - evidence.change) / evidence.seen
    evidence.bend += (bend * bend - evidence.bend) / evidence.seen
    evidence.swing += ((output - evidence.level) ** 2 - evidence.swing) / evidence.seen


@routine
def are_touched(P: Floats, size: int, first_variance: float) -> bool:
    for a in range(size):  # noqa: SIM110
        if not P[a, a] < UNTOUCHED * first_variance:
            return False
    return True


@routine
def are_determined(evidence: Fields, theta: Floats, order: Integers, na: int, nb: int, P: Floats, r: float) -> bool:
    """For the coefficients theta[order], whose covariance is P where the error's variance is r."""
    size = variance = 0.0
    for a in range(len(order)):
        if na <= order[a] < na + nb:
            size, variance = size + theta[order[a]] ** 2, variance + P[a, a]
    if evidence.error <= 1e-18 * evidence.level**2:
        return True
    explains = evidence.error < EXPLAINS * evidence.swing
    # Behind a fast plant the output's changes are as large as the output, and an error of their size is no harm.
    oversampled = explains and NOISY * evidence.bend < evidence.error and evidence.change < 0.1 * evidence.swing
    evidence.oversampled += oversampled and evidence.newest > 0.01 * evidence.error  # or it is a past transient's
    return (
        explains
        and not oversampled
        and evidence.oversampled <= PASSING
        and variance * evidence.error / r < ROUGHLY**2 * size
    )
