"""State feedback with integral action."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.linalg import solve_discrete_are

from streamflow.circuits.dynamics import StateSpace, transition
from streamflow.engine import Channel, CompiledOperator, Schema, StreamflowError
from streamflow.engine.checks import covariance, interval, positive
from streamflow.kernels.control.laws import lqi


class Lqi(CompiledOperator):
    """State feedback with integral action: command = u - gains . (states - x, the sum of the errors).

    (x, u) is the model's operating point. It drives the model's first input so that its first measured channel follows
    the reference, and reads each state from `<state>_est`. The integral does not wind up at a limit. A
    missing input repeats the last command.

    Args:
        model: A linear one, such as `Averaged(circuit).linearised(duty)`.
        reference: The channel to follow. Default: "v_ref".
        output: The name of the channel that it adds. Default: "command".
        Q: `gains` minimise the sum of x'Qx + R u^2 at the stream's rate, with the states in their own units. The last
            entry of x is the integral, which is the error summed over samples. A matrix, its diagonal, or one weight
            for all. Default: 1.
        R: The weight of the command in that sum, with the command in its own unit. Default: 1.
        limits: The lowest and the highest command, in its own unit. Default: 0.05 and 0.9.
    """

    kernel, output_fields = staticmethod(lqi), ["command"]

    def __init__(
        self,
        model: StateSpace,
        *,
        reference: str = "v_ref",
        output: str = "command",
        Q: ArrayLike = 1.0,
        R: float = 1.0,
        limits: tuple[float, float] = (0.05, 0.9),
    ) -> None:
        if not isinstance(model, StateSpace) or not model.inputs:
            raise StreamflowError("Lqi needs a StateSpace with an input, such as Averaged(circuit).linearised(duty)")
        self._model, self._limits = model, interval("limits", limits)
        self._Q, self._R = covariance("Q", Q, len(model.states) + 1), np.array([[positive("R", R)]])
        self.input_fields = ["reference", "measured", ("states", len(model.states))]
        self.reads = [reference, model.measured[0], *(f"{state.name}_est" for state in model.states)]
        self.writes = [Channel(output)]

    def start(self, schema: Schema) -> Schema:
        model, n = self._model, len(self._model.states)
        plant = np.vstack([transition(model, schema.require_rate(model.rate)), -np.append(model.C[0], model.D[0])])
        A, B = np.column_stack([plant[:, :n], np.eye(n + 1)[n]]), plant[:, n : n + 1]
        try:
            cost = solve_discrete_are(A, B, self._Q, self._R)
        except (np.linalg.LinAlgError, ValueError) as error:
            raise StreamflowError(f"no gain stabilises this model with these weights ({error})") from error
        self.gains = np.linalg.solve(self._R + B.T @ cost @ B, B.T @ cost @ A)[0]
        (low, high), rest = self._limits, model.about[1][0]
        self.settings = dict(gains=self.gains, rest_states=model.about[0], rest_command=rest, low=low, high=high)
        self.initial_state = {"integral": 0.0, "command": np.clip(rest, low, high)}
        return super().start(schema)
