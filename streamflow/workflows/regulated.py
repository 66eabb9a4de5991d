"""The demo's converter: a SEPIC that is not quite as drawn, on the bench and then in service."""

from collections.abc import Callable

from streamflow.arrays import Array
from streamflow.circuits import Sensor, Sepic
from streamflow.engine import Feedback, Graph, Stream
from streamflow.operators import Pid, Plant, Rename, Select
from streamflow.sources import Aprbs, Signals, Steps

AS_BUILT = Sepic(L1=2.0e-3, L2=370e-6, C1=170e-6, C2=215e-6, R1=1.9, RC2=0.06, R_on=0.08, diode_drop=0.5)
UNITS = {"v_in": "V", "load": "ohm", "v_ref": "V"}


def _measured(stream: Stream, seed: int, then: Callable[[Stream], Stream] = lambda stream: stream) -> Stream:
    """A row a period, of means with noise on them."""
    probes = {"v": "mean(v_out)", "i": "mean(i_l1)"}
    sensors = {"v": Sensor(0.01), "i": Sensor(0.002)}
    stream = then(stream | Plant(AS_BUILT, v_in="v_in", load="load", probes=probes, sensors=sensors, seed=seed))
    return stream | Select("duty", "v_in", "load", "v", "i") | Rename(v="v_out", i="i_l1")


def _signals(seconds: float, **channels: float | Callable[[Array], Array]) -> Signals:
    units = {name: unit for name, unit in UNITS.items() if name in channels}
    return Signals(rate=AS_BUILT.frequency, seconds=seconds, speed=None, units=units, **channels)


def on_the_bench(graph: Graph) -> Stream:
    """Steps of the duty, at one load that is not recorded."""
    drive = _signals(0.4, duty=Aprbs(0.2, 0.6, (10e-3, 20e-3), seed=1), v_in=20, load=22)
    return _measured(graph.source(drive), seed=1) | Select("duty", "v_in", "v_out", "i_l1")


def in_service(graph: Graph) -> Stream:
    """Regulated to 15 V while the load and the supply step, and joined after its start."""
    load, supply = Steps(30, {0.2: 12, 0.26: 44, 0.35: 17}), Steps(20, {0.31: 22.5})
    duty = Feedback("duty", delay=1, initial=0.43)
    control = Pid((1.2e-4, 0, 0), measured="v", limits=(0.05, 0.7), initial=0.43)
    stream = graph.source(_signals(0.4, v_in=supply, load=load, v_ref=15)) | duty
    return _measured(stream, 2, lambda plant: (plant | control).feed(duty, "command")) | (lambda b: b[b.time >= 0.15])
