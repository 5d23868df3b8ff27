// A busway driver in plain C: numbers in files, such as Linux's sensors in /sys, as registers.
//
//   cc -shared -fPIC -I path/to/busway/core/include -o libsysfs.so sysfs.c
//
// With `files = ["/sys/class/thermal/thermal_zone0/temp", ...]`, file n is the signed 32-bit number
// in registers 2n and 2n + 1, high word first. Nothing can be written.

#include <errno.h>
#include <poll.h>
#include <stdio.h>
#include <stdlib.h>

#include "busway.h"

enum { MAX_FILES = 64, ILLEGAL_FUNCTION = 1, ILLEGAL_ADDRESS = 2, DEVICE_FAILURE = 4 };

static bool read_number(const char *path, int32_t *number) {
    char text[32], *end;
    FILE *file = fopen(path, "re");
    if (!file) return false;
    bool has_line = fgets(text, sizeof text, file) != NULL;
    fclose(file);
    if (!has_line) return false;
    errno = 0;
    long long value = strtoll(text, &end, 10);
    *number = (int32_t)value;
    return errno == 0 && end != text && (*end == '\n' || *end == '\0') && value == *number;
}

// Fills in the reply's data, or returns the Modbus exception.
static uint8_t answer(const busway_host *host, const busway_bus *bus, const busway_request *request, busway_reply *reply) {
    if (request->function != 3 && request->function != 4) return ILLEGAL_FUNCTION;
    int32_t number = 0;
    for (size_t index = 0; index < request->count; index++) {
        size_t address = request->start + index;
        const char *path = host->setting(bus, "files", address / 2);
        if (!path) return ILLEGAL_ADDRESS;
        // A file is read once for both its words, so that they belong together.
        if ((index == 0 || address % 2 == 0) && !read_number(path, &number)) return DEVICE_FAILURE;
        uint16_t word = (uint16_t)((uint32_t)number >> (address % 2 ? 0 : 16));
        reply->data[2 * index] = (uint8_t)(word >> 8);
        reply->data[2 * index + 1] = (uint8_t)word;
    }
    reply->length = (uint16_t)(2 * request->count);
    return 0;
}

static bool check(const busway_host *host, const busway_bus *bus) {
    if (!host->setting(bus, "files", MAX_FILES)) return true;
    host->fail(bus, "files", "expected at most 64 files");
    return false;
}

static bool run(const busway_host *host, const busway_bus *bus) {
    const char *labels[] = {"bus", host->bus_name(bus)};
    const busway_metric *reads = host->metric(BUSWAY_METRIC_COUNTER, "sysfs_reads_total", "Requests answered from files.", labels, 1);
    struct pollfd wake = {.fd = host->wake_fd(bus), .events = POLLIN};
    host->log(BUSWAY_LOG_INFO, "offering files as registers");

    while (!(host->events(bus) & BUSWAY_EVENT_STOP)) {
        host->alive(bus);
        busway_request request = {.size = sizeof request};
        uint32_t wait_us = 0;
        if (!host->next_request(bus, &request, &wait_us)) {
            poll(&wake, 1, (int)(wait_us / 1000 + 1));
            continue;
        }
        busway_reply reply = {.size = sizeof reply};
        reply.exception = answer(host, bus, &request, &reply);
        reply.outcome = reply.exception ? BUSWAY_OUTCOME_EXCEPTION : BUSWAY_OUTCOME_OK;
        host->metric_add(reads, reply.exception ? 0 : 1);
        host->complete(bus, &reply);
    }
    return true;
}

static const busway_setting files = {
    .size = sizeof files,
    .kind = BUSWAY_SETTING_LIST,
    .required = 1,
    .key = "files",
    .help = "the absolute paths of files that each hold a whole number",
};
static const busway_setting *const settings[] = {&files, NULL};

static const busway_driver driver = {
    .size = sizeof driver,
    .role = BUSWAY_ROLE_CLIENT,
    .name = "sysfs",
    .version = "1.0.0",
    .summary = "Numbers in files, as registers",
    .settings = settings,
    .check = check,
    .run = run,
};
static const busway_driver *const drivers[] = {&driver, NULL};

static const busway_plugin plugin = {.size = sizeof plugin, .abi_version = BUSWAY_ABI_VERSION, .drivers = drivers};

const busway_plugin *busway_plugin_entry(const busway_host *host) {
    (void)host;
    return &plugin;
}
