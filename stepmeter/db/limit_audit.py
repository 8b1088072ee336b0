"""The audit's queries that recount caps and teams' spending."""

# A window's steps are deleted some time after it has closed, so only the open windows can be recounted.
_CAPS = """
    SELECT w.organization_id, format('the cap on %s counts %s%s since %s UTC, but its steps add up to %s',
        w.cap, w.used, ' for user ' || to_json(nullif(w.user_id, '')),
        date_trunc('second', w.opens_at AT TIME ZONE 'UTC'), coalesce(s.amount, 0))
    FROM stepmeter.cap_windows w
    LEFT JOIN (SELECT window_id, sum(amount) AS amount FROM stepmeter.cap_steps GROUP BY 1) s
        ON s.window_id = w.id
    WHERE w.closes_at > stepmeter.now() AND w.used <> coalesce(s.amount, 0)"""

_TEAMS = """
    SELECT organization_id,
        format('team %s is counted at %s credits, but the entries and the journal hold %s',
        to_json(team), sum(counted), sum(recorded))
    FROM (
        SELECT organization_id, period_id, team, credits AS counted, 0 AS recorded
        FROM stepmeter.team_spending
        UNION ALL SELECT organization_id, period_id, team, 0, -credits FROM stepmeter.entries
        UNION ALL SELECT organization_id, period_id, team, 0, credits FROM stepmeter.journal
            WHERE committed_at IS NULL
    ) both_sides
    WHERE team IS NOT NULL
    GROUP BY organization_id, period_id, team HAVING sum(counted) <> sum(recorded)"""

CHECKS = (_CAPS, _TEAMS)
