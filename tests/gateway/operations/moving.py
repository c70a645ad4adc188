"""A whole move in one call, with the same arguments as `copy`."""

from gateway.operations.move import Move


async def move(source, target, policy, report):
    await (await Move.plan(source, target, policy)).run(report)
