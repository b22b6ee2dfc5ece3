// Preloaded into Python, it adds up the processor time that each thread spends without the interpreter's lock.
#define _GNU_SOURCE
#include <dlfcn.h>
#include <time.h>

static __thread double total, since;

static double now(void) {
    struct timespec time;
    clock_gettime(CLOCK_THREAD_CPUTIME_ID, &time);
    return time.tv_sec + 1e-9 * time.tv_nsec;
}

double unlocked_seconds(void) { return total; }

void *PyEval_SaveThread(void) {
    static void *(*real)(void);
    if (!real) real = dlsym(RTLD_NEXT, "PyEval_SaveThread");
    void *state = real();
    since = now();
    return state;
}

void PyEval_RestoreThread(void *state) {
    static void (*real)(void *);
    if (!real) real = dlsym(RTLD_NEXT, "PyEval_RestoreThread");
    if (since) total += now() - since;
    since = 0;
    real(state);
}
