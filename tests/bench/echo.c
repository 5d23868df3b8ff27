// The baseline of a DP reply: reads a frame of the given length from a terminal, and writes it back.
// With a third argument it does what any real slave must: it has the kernel mark parity errors, and
// waits in epoll, where a timer could wake it too.

#include <fcntl.h>
#include <stdlib.h>
#include <sys/epoll.h>
#include <termios.h>
#include <unistd.h>

int main(int count, char **arguments) {
    if (count < 3) return 2;
    int port = open(arguments[1], O_RDWR | O_NOCTTY), poller = epoll_create1(0), careful = count > 3;
    struct epoll_event event = {.events = EPOLLIN | EPOLLET};
    struct termios settings;
    if (careful) {
        if (tcgetattr(port, &settings)) return 1;
        settings.c_iflag = INPCK | PARMRK;
        if (tcsetattr(port, TCSANOW, &settings) || epoll_ctl(poller, EPOLL_CTL_ADD, port, &event)) return 1;
    }
    ssize_t length = atoi(arguments[2]);
    for (unsigned char frame[256];;) {
        for (ssize_t have = 0, got; have < length; have += got) {
            if (careful && epoll_wait(poller, &event, 1, -1) < 0) return 1;
            if ((got = read(port, frame + have, (size_t)(length - have))) <= 0) return 1;
        }
        if (write(port, frame, (size_t)length) != length) return 1;
    }
}
