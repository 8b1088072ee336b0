"""Statements on teams' budgets."""

from collections.abc import Sequence

from sqlalchemy import RowMapping, text
from sqlalchemy.ext.asyncio import AsyncConnection

from stepmeter.db.organizations import replace_row


async def set_budget(
    connection: AsyncConnection, organization_id: str, team: str | None, credits: int | None
) -> None:
    """Gives a budget to one team, or without `team` to each that has none of its own. None takes it away."""
    slot = {"organization_id": organization_id, "team": team or ""}
    await replace_row(connection, "team_budgets", slot, credits=credits)


async def budgets(
    connection: AsyncConnection, organization_id: str, after: str | None, limit: int
) -> Sequence[RowMapping]:
    """Teams' budgets by name, with what each has spent in the current period.

    The first page also has the budget for each team, if there is one. It comes first, beyond the `limit`.
    """
    statement = """
        SELECT nullif(b.team, '') AS team, b.credits,
            CASE WHEN b.team <> '' THEN coalesce(s.credits, 0) END AS used
        FROM stepmeter.organizations o
        CROSS JOIN LATERAL stepmeter.period_row(o.id, stepmeter.period_at(o, stepmeter.now())) p
        CROSS JOIN (
            (SELECT * FROM stepmeter.team_budgets WHERE organization_id = :id AND team = '' AND :after = '')
            UNION ALL (SELECT * FROM stepmeter.team_budgets WHERE organization_id = :id AND team > :after
                ORDER BY team LIMIT :limit)) b
        LEFT JOIN stepmeter.team_spending s ON (s.organization_id, s.period_id, s.team) = (o.id, p.id, b.team)
        WHERE o.id = :id ORDER BY b.team"""
    parameters = {"id": organization_id, "after": after or "", "limit": limit}
    return (await connection.execute(text(statement), parameters)).mappings().all()
