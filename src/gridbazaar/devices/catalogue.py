"""The built-in devices, by the kind that a scenario names."""

from gridbazaar.devices.appliances import Interruptible, Uninterruptible
from gridbazaar.devices.base import Device
from gridbazaar.devices.battery import Battery
from gridbazaar.devices.contracts import Contracts
from gridbazaar.devices.curtailment import Curtailment
from gridbazaar.devices.generator import Generator
from gridbazaar.devices.grid import Grid
from gridbazaar.devices.loads import ElasticLoad, FixedLoad, FlexibleLoad
from gridbazaar.devices.network.device import Network
from gridbazaar.devices.renewables import PV, Wind
from gridbazaar.devices.reserve import ReserveRequirement
from gridbazaar.devices.response import DemandResponse
from gridbazaar.devices.scheduled_wind import ScheduledWind

_DEVICES: tuple[type[Device], ...] = (
    FixedLoad,
    FlexibleLoad,
    ElasticLoad,
    Interruptible,
    Uninterruptible,
    PV,
    Wind,
    Battery,
    Grid,
    Generator,
    Curtailment,
    Contracts,
    ScheduledWind,
    ReserveRequirement,
    Network,
    DemandResponse,
)

DEVICES = {device.kind: device for device in _DEVICES}
