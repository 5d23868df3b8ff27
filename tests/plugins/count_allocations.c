// Preloaded into busway, this adds a byte to the file $ALLOCATIONS for each allocation that the
// thread "bus-dp" makes.

#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/prctl.h>
#include <unistd.h>

void *__libc_malloc(size_t), *__libc_calloc(size_t, size_t), *__libc_realloc(void *, size_t), *__libc_memalign(size_t, size_t);

static int file = -1;

__attribute__((constructor)) static void start(void) { file = open(getenv("ALLOCATIONS"), O_WRONLY | O_APPEND | O_CREAT, 0600); }

static void count(void) {
    char name[16] = "";
    prctl(PR_GET_NAME, name);
    if (!strcmp(name, "bus-dp") && write(file, ".", 1) != 1) abort();
}

void *malloc(size_t size) { return count(), __libc_malloc(size); }
void *calloc(size_t items, size_t size) { return count(), __libc_calloc(items, size); }
void *realloc(void *old, size_t size) { return count(), __libc_realloc(old, size); }
int posix_memalign(void **result, size_t alignment, size_t size) { return count(), (*result = __libc_memalign(alignment, size)) ? 0 : ENOMEM; }
