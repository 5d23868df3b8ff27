"""pymodbus as slave 1. Asked for an area, it answers with its first 300 values.

Holding register n starts as 1000 + n, and input register n as 2000 + n. Every third coil and every
second discrete input starts set.
"""

import asyncio

from pymodbus import FramerType
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice
from talk import answer, questions

SIZE = 320
READS = {"coil": 1, "holding": 3}


async def main() -> None:
    asked = questions()
    settings = next(asked)
    bits = [[SimData(0, values=[n % step == 0 for n in range(SIZE)], datatype=DataType.BITS)] for step in (3, 2)]
    words = [[SimData(0, values=[base + n for n in range(SIZE)], datatype=DataType.REGISTERS)] for base in (1000, 2000)]
    device = SimDevice(id=1, simdata=(bits[0], bits[1], words[0], words[1]))
    framer = FramerType(settings["framer"])
    if "port" in settings:
        server = ModbusSerialServer(device, framer=framer, port=settings["port"], baudrate=115200)
    else:
        server = ModbusTcpServer(device, framer=framer, address=("127.0.0.1", settings["tcp"]))
    await server.serve_forever(background=True)
    answer(None if "port" in settings else server.transport.sockets[0].getsockname()[1])
    while (area := await asyncio.to_thread(next, asked, None)) is not None:
        answer([int(value) for value in await server.async_getValues(1, READS[area], 0, 300)])


asyncio.run(main())
