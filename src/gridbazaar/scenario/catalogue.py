"""The built-in devices, charges and mechanisms, by the names that a scenario gives them."""

from gridbazaar.common.plugins import reference_to
from gridbazaar.devices.base import Device
from gridbazaar.devices.contracts import Contracts
from gridbazaar.devices.generator import Generator, ReserveRequirement
from gridbazaar.devices.grid import Grid
from gridbazaar.devices.heating import HeatPump, WaterHeater
from gridbazaar.devices.interruptible import Interruptible
from gridbazaar.devices.loads import (
    Curtailment,
    DemandResponse,
    ElasticLoad,
    FixedLoad,
    FlexibleLoad,
)
from gridbazaar.devices.network.device import Network
from gridbazaar.devices.renewables import PV, ScheduledWind, Wind
from gridbazaar.devices.storage import Battery
from gridbazaar.devices.uninterruptible import Uninterruptible
from gridbazaar.devices.vehicle import Vehicle
from gridbazaar.ledger.charges.base import Charge
from gridbazaar.ledger.charges.fees import EnergyFee, SharingPremium, StandingCharge, Vat
from gridbazaar.ledger.charges.peak import PeakCharge
from gridbazaar.market.mechanisms.auctions import DoubleAuction, PayAsBid
from gridbazaar.market.mechanisms.base import Mechanism, Welfare
from gridbazaar.market.mechanisms.mem_doa import MemDoa

_DEVICES: tuple[type[Device], ...] = (
    FixedLoad,
    FlexibleLoad,
    ElasticLoad,
    Interruptible,
    Uninterruptible,
    PV,
    Wind,
    Battery,
    Vehicle,
    HeatPump,
    WaterHeater,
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
CHARGES: dict[str, type[Charge]] = {
    charge.kind: charge for charge in (EnergyFee, PeakCharge, StandingCharge, SharingPremium, Vat)
}
MECHANISMS: dict[str, type[Mechanism]] = {
    "welfare": Welfare,
    "mem-doa": MemDoa,
    "double-auction": DoubleAuction,
    "pay-as-bid": PayAsBid,
}


def kind_of(part: Device | Charge) -> str:
    built_in = DEVICES.get(part.kind) or CHARGES.get(part.kind)
    return part.kind if built_in is type(part) else reference_to(type(part))
