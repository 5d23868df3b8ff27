// The Modbus baselines: `master PORT BAUD GAP_US`, `slave PORT` and `server`, which prints its TCP port.

#include <modbus/modbus.h>
#include <netinet/in.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/socket.h>
#include <unistd.h>

static int serve(modbus_t *line) {
    modbus_mapping_t *registers = modbus_mapping_new(0, 0, 122, 0);
    uint8_t request[MODBUS_TCP_MAX_ADU_LENGTH];
    for (int length; (length = modbus_receive(line, request)) >= 0;) modbus_reply(line, request, length, registers);
    return 1;
}

int main(int count, char **arguments) {
    if (count == 2) {
        modbus_t *line = modbus_new_tcp("127.0.0.1", 0);
        int listener = modbus_tcp_listen(line, 1);
        struct sockaddr_in address;
        socklen_t size = sizeof address;
        getsockname(listener, (struct sockaddr *)&address, &size);
        fprintf(stderr, "listening on 127.0.0.1:%d\n", ntohs(address.sin_port));
        modbus_tcp_accept(line, &listener);
        return serve(line);
    }
    modbus_t *line = modbus_new_rtu(arguments[2], count > 3 ? atoi(arguments[3]) : 115200, 'N', 8, 2);
    modbus_set_slave(line, 1);
    if (modbus_connect(line) != 0) return 1;
    fputs("connected\n", stderr);
    if (!strcmp(arguments[1], "slave")) return serve(line);
    for (uint16_t values[10];; usleep((useconds_t)atoi(arguments[4]))) modbus_read_registers(line, 0, 10, values);
}
