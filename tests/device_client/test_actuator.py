import asyncio
import threading

from broker import loop
from device_client.actuator import ActuatorThread
from fogtrail.modules.values import encode


def test_each_result_is_given_once_and_in_order_though_the_actuator_blocks_or_fails():
    drawn, problems, may_go_on = [], [], threading.Event()

    def draw(seq, value):
        may_go_on.wait()
        drawn.append((seq, value))
        return 1 / (seq % 2)

    async def play():
        actuator = ActuatorThread(draw, lambda *problem: problems.append(problem))
        for seq in range(5):
            actuator.give(seq, encode({"m": seq}))
        assert actuator.waiting == 5
        may_go_on.set()
        assert await loop.until(lambda: not actuator.waiting, 30)
        actuator.close()

    asyncio.run(play())
    assert drawn == [(seq, {"m": seq}) for seq in range(5)]
    ((kind, text),) = problems
    assert kind == "actuator-error" and "result 0" in text and "ZeroDivisionError" in text
