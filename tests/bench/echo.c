// The baseline of a DP reply: reads a frame of the given length from a terminal, and writes it back.

#include <fcntl.h>
#include <stdlib.h>
#include <unistd.h>

int main(int count, char **arguments) {
    if (count != 3) return 2;
    int port = open(arguments[1], O_RDWR | O_NOCTTY);
    ssize_t length = atoi(arguments[2]);
    for (unsigned char frame[256];;) {
        for (ssize_t have = 0, got; have < length; have += got)
            if ((got = read(port, frame + have, (size_t)(length - have))) <= 0) return 1;
        if (write(port, frame, (size_t)length) != length) return 1;
    }
}
