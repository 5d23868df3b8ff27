"""A simulated power meter on Modbus TCP, for the tutorial. meter-table.csv is its register table."""

import math
import socketserver
import struct
import sys
import time

READ_HOLDING_REGISTERS = 3
ILLEGAL_FUNCTION = 1
ILLEGAL_ADDRESS = 2


def registers() -> bytes:
    """Volts and amperes as floats, and the temperature in tenths of a degree."""
    return struct.pack(">ffh", 230.1, round(5 + math.sin(time.time() / 10), 2), 215)


def answer(request: bytes) -> bytes:
    function = request[0]
    if function != READ_HOLDING_REGISTERS:
        return bytes([function | 0x80, ILLEGAL_FUNCTION])
    start, count = struct.unpack(">HH", request[1:5])
    data = registers()[2 * start : 2 * (start + count)]
    if len(data) < 2 * count:
        return bytes([function | 0x80, ILLEGAL_ADDRESS])
    return bytes([function, len(data)]) + data


class Connection(socketserver.StreamRequestHandler):
    def handle(self) -> None:
        while header := self.rfile.read(7):
            transaction, _, length, unit = struct.unpack(">HHHB", header)
            reply = answer(self.rfile.read(length - 1))
            self.wfile.write(struct.pack(">HHHB", transaction, 0, len(reply) + 1, unit) + reply)


class Meter(socketserver.ThreadingTCPServer):
    allow_reuse_address = True
    daemon_threads = True


host, port = sys.argv[1].split(":")
with Meter((host, int(port)), Connection) as meter:
    print(f"A simulated meter listens on {host}:{port}", flush=True)
    meter.serve_forever()
