"""The usual poll, which sends each of the plan's requests once and gets data for each."""

from gateway.polling.health import Health
from gateway.polling.plan import Plan, Reply, Span
from gateway.polling.planner import Planner
from gateway.polling.reading import Polled


class Routine:
    """A `Reading` would do the same at a higher cost. One takes over when anything else happens."""

    __slots__ = ("_health", "_plan", "_replies", "request")

    must_finish = False

    def __init__(self, plan: Plan, health: Health) -> None:
        self._plan = plan
        self._health = health
        self._replies: list[Reply] = []
        self.request = plan.blocks[0].request

    @staticmethod
    def suits(planner: Planner, health: Health) -> bool:
        plan, healthy = planner.plan, health.state == "online" and planner.narrowing.is_clear
        return healthy and bool(plan.blocks) and not plan.bracket

    @property
    def replies(self) -> dict[Span, Reply]:
        return {it.span: reply for it, reply in zip(self._plan.blocks, self._replies, strict=False)}

    def take(self, data: bytes) -> Polled | None:
        """Returns the whole poll once this was its last reply."""
        blocks, replies = self._plan.blocks, self._replies
        self._health.answered(blocks[len(replies)].span)
        replies.append(data)
        if len(replies) == len(blocks):
            return Polled(self._plan, replies, [])
        self.request = blocks[len(replies)].request
        return None
