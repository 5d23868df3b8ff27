"""pymodbus as a master. It takes [slave, function, start, count or values, repeats], and answers
with the values read, "ok", the exception code, or null for no reply."""

from typing import Any

from pymodbus import FramerType
from pymodbus.client import ModbusSerialClient, ModbusTcpClient
from pymodbus.exceptions import ModbusIOException
from talk import answer, questions

READS = {1: "read_coils", 2: "read_discrete_inputs", 3: "read_holding_registers", 4: "read_input_registers"}
WRITES = {5: "write_coil", 6: "write_register", 15: "write_coils", 16: "write_registers"}


def transact(client: Any, slave: int, function: int, start: int, argument: Any) -> Any:
    try:
        if function in READS:
            reply = getattr(client, READS[function])(start, count=argument, device_id=slave)
        elif function in WRITES:
            reply = getattr(client, WRITES[function])(start, argument, device_id=slave, no_response_expected=slave == 0)
        elif function == 17:
            reply = client.report_device_id(device_id=slave)
        elif function == 22:
            reply = client.mask_write_register(
                address=start, and_mask=argument[0], or_mask=argument[1], device_id=slave
            )
        elif function == 23:
            reply = client.readwrite_registers(
                read_address=start, read_count=len(argument), write_address=start, values=argument, device_id=slave
            )
        else:
            reply = client.read_exception_status(device_id=slave)
    except ModbusIOException:
        return None
    if slave == 0:
        return None
    if reply.isError():
        return reply.exception_code
    if function in WRITES or function == 22:
        return "ok"
    if function == 17:
        return reply.identifier[:8].decode()
    return [int(bit) for bit in reply.bits[:argument]] if function <= 2 else reply.registers


def main() -> None:
    asked = questions()
    settings = next(asked)
    options = {"framer": FramerType(settings["framer"]), "timeout": 10, "retries": 0}
    if "port" in settings:
        client = ModbusSerialClient(settings["port"], baudrate=settings.get("baud", 115200), **options)
    else:
        client = ModbusTcpClient("127.0.0.1", port=settings["tcp"], **options)
    answer(client.connect())
    for slave, function, start, argument, *repeats in asked:
        answer([transact(client, slave, function, start, argument) for _ in range(*repeats or [1])][-1])


main()
