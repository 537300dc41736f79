"""The messages of a market day.

    operator   Open   Quote ... Quote   Bill      and, after the last day, Close
    agent      Join   Bid   ... Bid     Receipt   or a Fault in place of any of them

A host of many agents may get one Signal in place of their quotes, and answers it with Sums.
Arrays hold a value per slot, and consumption is positive.
"""

from typing import Any, Literal, TypeAlias

from msgspec import Struct

from gridbazaar.common.arrays import Array
from gridbazaar.protocols.offers import Award, Offer
from gridbazaar.time.horizon import CatchingUp, Outlook

ENERGY = "energy"
RESERVE = "reserve"
PAY_AS_BID = "pay-as-bid"
LEAST_WORTH = 1e-3
"""In a call, stores and loads take a surplus at this share of the dearest price."""

Phase: TypeAlias = Literal["price", "commit", "balance", "deliver"]
Base: TypeAlias = Literal["start", "bids", "standing"]
Status: TypeAlias = Literal["converged", "not_converged", "infeasible"]


class Range(Struct, frozen=True, gc=False):
    """The least and the most that an agent could take of a product."""

    lower: Array
    upper: Array


class Terms(Struct, frozen=True, gc=False):
    """Taking `x` of a product is valued at `price·x + stiffness/2·(x − anchor)²` per hour."""

    price: Array
    anchor: Array
    stiffness: Array


class Surcharge(Struct, frozen=True, gc=False):
    """Net power above `threshold` costs `rate` on top of the price."""

    threshold: Array
    rate: Array


class Peak(Struct, frozen=True, gc=False):
    """The highest value of `counted·x` over the slots costs `rate`, above `threshold`."""

    counted: Array
    """1 in the slots of the charge's period and otherwise 0; −1 where it is on what is supplied."""
    threshold: float
    rate: float


class Tariff(Struct, frozen=True, gc=False):
    """The prices of a member's own supplier, or those of the utility."""

    buy: Array
    sell: Array
    slope: float = 0.0
    """By how much the utility's `buy` rises with each unit of power that it supplies."""
    own_surplus: Array | None = None
    """What a member can export without reselling what it has bought. By default it is nothing."""


class StoreTerms(Struct, frozen=True, gc=False):
    """What a community store publishes so that its ledger can be kept."""

    energy: float
    retention: float
    """The share of the stored energy that is left after one slot."""
    charge_efficiency: float
    discharge_efficiency: float


class Response(Struct, frozen=True, gc=False):
    """What a customer of a demand-response program declares, so that it can be settled."""

    load: Array
    """The enrolled load, after its response."""
    reduced: Array
    """What it gives up."""
    refused: Array
    """What it was contracted to give up, and does not."""


class Orders(Struct, frozen=True, gc=False):
    """Orders with a price limit. These arrays hold a value per order, and not per slot."""

    slot: Array
    power: Array
    """Positive buys up to that much at up to the price. Negative sells at the price or more."""
    price: Array


class Call(Struct, frozen=True, gc=False):
    """Asks an agent to deliver slot by slot, with no regard to what happens in a later one."""

    position: Array
    """What it has traded."""
    dearest: float
    """The price at which stores and loads make up for a shortage."""
    change: Array | None = None
    """What it should add to its own delivery. With None, it answers the quote's terms instead."""


class Recap(Struct, frozen=True, gc=False):
    """What a deployed operator adds to its first request on each of an agent's connections."""

    terms: dict[str, str]
    """The parts of the setting that the agent's own must match."""
    booked: int = -1
    """The latest day for which the agent has given a receipt."""


class PriceStep(Struct, frozen=True, gc=False, omit_defaults=True):
    """A new price, and the rule by which every row then finds its new anchor."""

    price: Array
    """The markets' prices, one after the other."""
    rule: Literal["stay", "forget", "mix", "back", "refit"] = "stay"
    mix: tuple[float, ...] = ()
    """For `mix`, the weight of each remembered change."""
    scale: float = 0.0
    closing: bool = False
    dragging: bool = False
    """These three are for `refit`."""


class GapShare(Struct, frozen=True, gc=False):
    """The rule by which every row takes its part of the last gap."""

    factor: Array
    """What a row takes off its bid for each unit of its trust, market after market."""
    least: float
    """Rows with a smaller mean weight are not asked."""
    peak: float
    scale: float
    earlier: int
    """How many rounds of this balancing have been played."""


class AreaTerms(Struct, frozen=True, gc=False):
    """What an aggregator declares. A matrix is one array, with a row for each of its markets.

    These are that of its own members, and then that of each area with a connection below it.
    """

    parents: tuple[int, ...]
    """For each market after the first, the place of the one above it."""
    lower: Array
    upper: Array
    """The matrices of the bounds on what each area imports, with all below it."""
    weight: Array
    start: Array
    """The matrices of the members' summed weights and first anchors."""
    size: float
    firm: Array
    flexible: Array
    """Summed over its members: their largest power, what they must take, and what else they can."""


class LaterSupply(Struct, frozen=True, gc=False):
    """What a utility can supply after a look-ahead, from which `catching_up` is worked out."""

    price: Array
    spare: float
    undercut: float = 0.0


class Restart(Struct, frozen=True, gc=False):
    """Every row starts afresh from the anchor `base`, less its weight times `spread`."""

    price: Array
    scale: float
    base: Base
    spread: Array | None = None


class Relay(Struct, frozen=True, gc=False, kw_only=True, omit_defaults=True):
    """What an aggregator is told in place of an anchor and a stiffness."""

    number: int
    """Counts from 0 whenever the prices are formed anew."""
    markets: int
    remember: bool = False
    """Its members' anchors become the base `standing`."""
    restart: Restart | None = None
    steps: tuple[PriceStep, ...] = ()
    measured: bool = False
    """Whether it is a round of the price step."""
    share: GapShare | None = None
    turn: int = -1
    """The members whose turn is this or an earlier one have a commitment."""
    steering: Array | None = None
    steered: float = 0.0
    """Prices at which this share of the members in overloaded slots choose again."""
    supply: LaterSupply | None = None


class AreaBill(Struct, frozen=True, gc=False, omit_defaults=True):
    """What an aggregator needs to bill its own members."""

    balancing: Array | None = None
    """The price of deviations, if there were any."""
    uplift: float = 0.0
    """What each unit that is consumed pays towards the losses of generators."""
    draft: bool = False
    """Nothing is to be booked yet. The receipt should give the area's dues."""


class Dues(Struct, frozen=True, gc=False):
    """Sums over an aggregator's members."""

    losses: float
    consumed: float
    """For the uplift."""
    collected: dict[str, float]
    """By charge, what they pay."""


class Message(Struct, frozen=True, kw_only=True, gc=False, tag=str.lower, omit_defaults=True):
    """Every message passes between the operator and the one `agent` that it names."""

    run: str
    day: int
    round: int
    agent: str


class Open(Message, frozen=True, kw_only=True):
    """A day's market is open: the agent should join."""

    first_slot: int = 0
    slots: int = 0
    """The length of the day's arrays, with any look-ahead, for clients that know no calendar."""
    recap: Recap | None = None


class Join(Message, frozen=True, kw_only=True):
    ranges: dict[str, Range | None]
    """By product, energy first. None where the agent cannot tell."""
    ask: Array | None = None
    """A price at which the agent would start to trade. It only sets the first quote."""
    lumpy: bool = False
    """Whether it has integer choices to commit to, such as a start time."""
    may_deviate: bool = False
    """What it delivers can differ from what it bid."""
    store: StoreTerms | None = None
    fixed_charge: float = 0.0
    """Per hour, which a utility recovers from its customers under mem-doa."""
    response: Response | None = None
    tariff: Tariff | None = None
    needs_award: bool = False
    """It has choices that prices cannot guide, such as when a unit runs, and will make an offer."""
    estimated: bool = False
    """In a live market: some of its data for the day was late or bad, and is estimated."""
    group: str = ""
    """Agents of one link that name the same group can be sent one Signal for all of them."""
    responds: bool = False
    """It answers a call with orders for all that its devices could change."""
    wants_position: bool = False
    may_overrun: bool = False
    """At a high enough price, it bids beyond its range of energy."""
    area: AreaTerms | None = None


class Quote(Message, frozen=True, kw_only=True):
    """Prices to bid against. The best answer `x` minimises, summed over the slots,

    own cost + price·x + Σ rate·max(x − threshold, 0) + stiffness/2·(x − anchor)²
    """

    price: Array
    anchor: Array
    stiffness: Array
    phase: Phase = "price"
    surcharges: tuple[Surcharge, ...] = ()
    peaks: tuple[Peak, ...] = ()
    """Each adds `rate·max(max(counted·x) − threshold, 0)` once, and not in every slot."""
    extras: dict[str, Terms] | None = None
    """The terms for products other than energy at the agent's own connection."""
    commitment: int = 0
    """0 while choices may be fractional. Each new number asks for fresh integer choices."""
    draw: float = 0.5
    """A number in [0, 1) that breaks ties, so that identical agents choose differently."""
    wants_offer: str = ""
    """`all` asks for an offer with the bid. `large` asks for one that leaves appliances out."""
    award: Award | None = None
    """The integer choices that the operator has made from the offer, for this commitment."""
    wants_supply: bool = False
    """A network needs the bid's `self_supply`, to know the reactive power of the agent's loads."""
    auction: str = ""
    """`uniform` or `pay-as-bid` asks for orders. The price is then only a guide."""
    forecast: bool = False
    """In an auction: the price is what the first orders would clear at, and these are final."""
    impact: tuple[Array, ...] = ()
    """How the forecast price moves as all stores go in even steps from discharging to charging."""
    outlook: Outlook | None = None
    """If the run goes on after these slots: the prices by which to value what is left in store."""
    catching_up: CatchingUp | None = None
    position: Array | None = None
    """In a day's later clearings: what the agent has traded so far, and 0 in any look-ahead."""
    call: Call | None = None
    relay: Relay | None = None
    recap: Recap | None = None


class Bid(Message, frozen=True, kw_only=True):
    power: Array
    extras: dict[str, Array] | None = None
    offer: Offer | None = None
    outputs: dict[str, Array] | None = None
    """What each unit that has an award generates, from which its uplift is worked out."""
    self_supply: Array | None = None
    """What its own generation and stores give. Its loads draw this and `power` together."""
    orders: Orders | None = None
    """In an auction, these come on top of `power`, which is traded at any price."""
    provisional: bool = False
    """It would like to place its orders again, once there is a forecast of the price."""
    storage: float = 0.0
    """The power of the stores whose orders are provisional."""
    firm: bool = False
    """It can deliver whichever of its orders are accepted."""
    fault: str = ""
    """Why its strategy failed, if it did. The bid is then its devices' nominal schedule."""
    change: Array | None = None
    """The part of `power` that answers a call. Its `orders` count from the power without that."""
    sheddable: Array | None = None
    """How much less it would take beyond its orders, if its needs were not served."""
    totals: Array | None = None
    """An aggregator's sums, in answer to a relay."""


class Bill(Message, frozen=True, kw_only=True):
    """An agent's settled day. `power` and `price` include any look-ahead; the money does not."""

    power: Array
    price: Array
    paid: float
    items: dict[str, float]
    extras: dict[str, Array] | None = None
    award: Award | None = None
    area: AreaBill | None = None
    recap: Recap | None = None

    @property
    def is_draft(self) -> bool:
        return bool(self.area and self.area.draft)


class Receipt(Message, frozen=True, kw_only=True):
    """The agent has booked the day."""

    fault: str = ""
    """Why its strategy failed when it was told of the day, if it did."""
    warning: str = ""
    """The limits that it could not meet."""
    dues: Dues | None = None


class Close(Message, frozen=True, kw_only=True):
    """The run is over. It needs no answer."""

    status: Status
    reason: str = ""
    final: bool = True
    """False in a live market, where only this day is over, and has not cleared."""


class Fault(Message, frozen=True, kw_only=True):
    """The agent could not answer."""

    reason: str


class Handover(Struct, frozen=True, gc=False):
    """The rows that a host is to keep. A matrix is one array, with row after row."""

    agents: list[str]
    points: Array
    weights: Array
    scale: float
    draws: Array
    turns: list[int]
    """When each makes its integer choices."""
    levies: list[tuple[tuple[Surcharge, ...], tuple[Peak, ...], Array | None]]
    """Each with its surcharges, its peaks and its shift of the price."""
    levy_of: list[int]


class Signal(Message, frozen=True, kw_only=True):
    """Stands for the quotes of a whole group. It is addressed to the group's first agent."""

    number: int
    """Counts from 0 at the handover."""
    rows: int
    handover: Handover | None = None
    steps: tuple[PriceStep, ...] = ()
    phase: Phase | None = None
    """None asks for no new bids."""
    turn: int = -1
    """The rows whose turn is this or an earlier one have a commitment."""
    share: GapShare | None = None
    outlook: Outlook | None = None
    catching_up: CatchingUp | None = None
    wants: int | None = None
    """Asks for the single rows of one matrix too."""
    recap: Recap | None = None


class Sums(Message, frozen=True, kw_only=True):
    """A group's answer. Its size does not depend on the number of agents, unless it has `rows`."""

    number: int
    totals: Array | None = None
    """The rounded sums, followed by what rounding has left out of each."""
    rows: Array | None = None


FromOperator: TypeAlias = Open | Quote | Signal | Bill | Close
FromAgent: TypeAlias = Join | Bid | Sums | Receipt | Fault

ANSWER_TO: dict[type[Message], type[Message]] = {
    Open: Join,
    Quote: Bid,
    Signal: Sums,
    Bill: Receipt,
}


def addressed(message: Message) -> dict[str, Any]:
    """The fields that an answer repeats."""
    return {"run": message.run, "day": message.day, "round": message.round, "agent": message.agent}


def local_quote(price: Array, anchor: Array, stiffness: Array, **fields: Any) -> Quote:
    """Terms for an agent's own problem, where no market sends any."""
    address: dict[str, Any] = {"run": "", "day": 0, "round": 0, "agent": ""}
    return Quote(price=price, anchor=anchor, stiffness=stiffness, **address | fields)
