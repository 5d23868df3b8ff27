// A plugin that misbehaves as its `fault` setting, or a -D option, tells it to.

#include <poll.h>
#include <string.h>
#include <unistd.h>

#include "busway.h"

#ifndef ABI
#define ABI BUSWAY_ABI_VERSION
#endif
#ifndef ROLE
#define ROLE BUSWAY_ROLE_CLIENT
#endif
#ifndef RUN
#define RUN run
#endif

static bool check(const busway_host *host, const busway_bus *bus) {
    const char *fault = host->setting(bus, "fault", 0);
    return !fault || strcmp(fault, "mute-check") != 0;
}

// Reads give 42 until the file named by `when` exists, and then the fault sets in.
bool run(const busway_host *host, const busway_bus *bus) {
    const char *fault = host->setting(bus, "fault", 0), *when = host->setting(bus, "when", 0);
    struct pollfd wake = {.fd = host->wake_fd(bus), .events = POLLIN};
    host->metric_add(host->metric(BUSWAY_METRIC_GAUGE, "busway_driver_restarts_total", NULL, NULL, 0), 1);
    host->metric_add(host->metric(BUSWAY_METRIC_COUNTER, "bad name\n", NULL, NULL, 0), 1);
    while (!(host->events(bus) & BUSWAY_EVENT_STOP)) {
        host->alive(bus);
        const char *now = fault && (!when || access(when, F_OK) == 0) ? fault : "";
        uint8_t bytes[4] = {0};
        busway_request request = {.size = sizeof request};
        busway_reply reply = {.size = sizeof reply, .outcome = BUSWAY_OUTCOME_OK};
        if (!strcmp(now, "report-length")) host->report(bus, 23, BUSWAY_REPORT_OUTPUTS, 0, bytes, (size_t)-1);
        if (!strcmp(now, "report-address")) host->report(bus, 200, BUSWAY_REPORT_ENTERED, 0, NULL, 0);
        if (ROLE != BUSWAY_ROLE_CLIENT || !host->next_request(bus, &request, NULL)) {
            poll(&wake, 1, 5);
            continue;
        }
        if (request.function <= 4) reply.length = (uint16_t)(2 * request.count);
        reply.data[1] = *now ? 99 : 42;
        if (!strcmp(now, "fail")) return host->fail(bus, NULL, "the cable fell out"), false;
        if (!strcmp(now, "short")) reply.length = 1;
        if (!strcmp(now, "long")) reply.length = 60000;
        if (!strcmp(now, "unsized")) reply.size = 0;
        if (!strcmp(now, "other-role")) host->report(bus, 23, BUSWAY_REPORT_ENTERED, 0, NULL, 0);
        while (!strcmp(now, "hang") && (!when || access(when, F_OK) == 0)) usleep(10000);
        host->complete(bus, &reply);
    }
    while (fault && !strcmp(fault, "linger")) sleep(1);
    return true;
}

static const busway_setting fault = {.size = sizeof fault, .kind = BUSWAY_SETTING_TEXT, .key = "fault"};
static const busway_setting when = {.size = sizeof when, .kind = BUSWAY_SETTING_PATH, .key = "when"};
static const busway_setting *const settings[] = {&fault, &when, NULL};
static const busway_driver driver = {.size = sizeof driver, .role = ROLE, .name = "unruly", .settings = settings, .check = check, .run = RUN};
static const busway_driver *const drivers[] = {&driver, NULL};
static const busway_plugin plugin = {.size = sizeof plugin, .abi_version = ABI, .drivers = drivers};

const busway_plugin *busway_plugin_entry(const busway_host *host) {
    (void)host;
    return &plugin;
}
