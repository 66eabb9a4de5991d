"""How well a fit has determined its unknowns, and which of them the data cannot tell apart."""

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.sparse.csgraph import connected_components

from streamflow.arrays import Array

# An unknown whose standard deviation is over this share of its size is not determined.
UNDETERMINED = 0.2


def covariance(jacobian: Array, errors: Array, priors: Array) -> Array:
    """Of the unknowns, from the `jacobian` (rows, channels, unknowns), the residuals `errors`, and the `priors`,
    which are standard deviations.

    Errors of real data follow one another, so the textbook formula is far too sure. Here each direction is as
    uncertain as the errors are strong at the frequencies in which it shows: with J = U s V', the data's information is
    V s M^-1 s V', where M is the sum over frequencies of U* S U, and S the errors' smoothed cross-spectrum.
    """
    rows, channels, count = jacobian.shape
    U, sizes, axes = np.linalg.svd(jacobian.reshape(-1, count), full_matrices=False)
    waves, spectrum = (np.fft.fft(x, axis=0, norm="ortho") for x in (U.reshape(rows, channels, -1), errors))
    cross = spectrum[:, :, None] * spectrum[:, None, :].conj()
    # The fit has drained the frequencies that it could reach, so the window is several times as wide as their number.
    width = min(rows, 2 * max(count, 12) + 1)
    power = uniform_filter1d(cross.real, width, 0, mode="wrap") + 1j * uniform_filter1d(
        cross.imag, width, 0, mode="wrap"
    )
    M = (waves.conj().reshape(-1, len(sizes)).T @ (power @ waves).reshape(-1, len(sizes))).real + 0.25 * np.eye(
        len(sizes)
    )
    root = np.linalg.solve(np.linalg.cholesky(M), sizes[:, None] * axes) * priors
    _, strengths, directions = np.linalg.svd(np.vstack([root, np.eye(count)]), full_matrices=False)
    return (directions.T / strengths**2) @ directions * np.outer(priors, priors)


def confounded(found: Array, sizes: Array) -> list[list[int]]:
    """Groups of unknowns, by position in the covariance `found`, that the data leaves open together or alone."""
    stds = np.sqrt(np.diag(found))
    is_open, correlation = stds > UNDETERMINED * sizes, np.abs(found / np.outer(stds, stds))
    tied = ((correlation > 0.4) & np.outer(is_open, is_open)) | ((correlation > 0.97) & is_open)
    labels = connected_components(tied, directed=False)[1]
    return [np.flatnonzero(labels == group).tolist() for group in np.unique(labels[is_open])]
