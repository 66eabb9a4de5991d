"""Other people's measurements, from which the default estimator must learn with no tuning."""

from dataclasses import dataclass

import numpy as np

from rigs.support import shared
from streamflow.captures import prepare
from streamflow.learning import score
from streamflow.sources import Replay
from streamflow.workflows import train


@dataclass(frozen=True)
class Measured:
    folder: str
    inputs: str
    target: str
    average: float | None = None
    rate: float | None = None
    training: str = "train*"
    tests: str = "test_*"

    def records(self, pattern):
        names, paths = [*self.inputs.split(), self.target], sorted(shared(f"learning/{self.folder}").glob(pattern))
        return {path.stem: prepare(Replay(path), names, self.average, self.rate) for path in paths}

    def model(self):
        return train(list(self.records(self.training).values()), self.inputs.split(), self.target)

    def scores(self, *runs):
        ends = "", "_est", "_lower", "_upper", "_trusted"
        return score(*(np.concatenate([run[self.target + end] for run in runs]) for end in ends))


SETS = {
    "buck start-up, PWM to aperiodic": Measured("buck_startup", "gate v_out", "i_l", 50e-6, 20e3, "pwm*", "aper*"),
    "buck start-up, aperiodic to PWM": Measured("buck_startup", "gate v_out", "i_l", 50e-6, 20e3, "aper*", "pwm*"),
    "buck ripple": Measured("buck_ripple", "gate v_out", "i_l"),
    "buck-boost": Measured("buckboost", "v_out", "i_l", 200e-6, 5e3),
    "MPPT boost": Measured("mppt_boost", "duty v_in v_out freq", "i_in"),
    "induction motor": Measured("induction_motor", "u_d u_q speed", "i_q", 20e-3, 50),
    "battery charge": Measured("battery_soc", "v i temp", "soc"),
    "Cascaded Tanks": Measured("cascaded_tanks", "u", "y", tests="test*"),
    "Wiener-Hammerstein": Measured("wiener_hammerstein", "u", "y", tests="test*"),
}
