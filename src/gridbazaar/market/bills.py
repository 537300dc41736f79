"""Turning a day's accounts into a bill for each agent."""

from gridbazaar.market.book import Book
from gridbazaar.market.settlement import Accounts, Trades
from gridbazaar.protocols.messages import Bill


def make_bills(
    run: str,
    day: int,
    last_round: int,
    book: Book,
    traded: Trades,
    delivered: Trades,
    money: Accounts,
) -> list[Bill]:
    items = {item: amounts.tolist() for item, amounts in money.items.items()}
    return [
        Bill(
            run=run,
            day=day,
            round=last_round,
            agent=member.name,
            power=delivered.amounts[agent],
            price=traded.price[book.market[agent]],
            paid=paid,
            items={item: amounts[agent] for item, amounts in items.items() if amounts[agent]},
            extras={
                product: delivered.amounts[row]
                for product, row in book.extra_rows.get(agent, {}).items()
            }
            or None,
        )
        for agent, (member, paid) in enumerate(zip(book.members, money.paid.tolist(), strict=True))
    ]
